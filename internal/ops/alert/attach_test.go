package alert

import (
	"bytes"
	"encoding/base64"
	"io"
	"mime"
	"mime/multipart"
	"net/mail"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/ops/status"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestMailCarriesTheEvidence(t *testing.T) {
	content := []byte(`{"items": "` + strings.Repeat("x", 500) + `"}`)
	a := status.Alert{Status: status.Firing, Summary: "--" + boundary, Evidence: &status.Attachment{Path: "/evidence/AS1.json", Content: content}}
	m := Must(mail.ReadMessage(bytes.NewReader(Output{From: "a@example.net"}.message(a))))
	_, parameters, err := mime.ParseMediaType(m.Header.Get("Content-Type"))
	Check(t, err)
	parts := multipart.NewReader(m.Body, parameters["boundary"])
	if text := string(Must(io.ReadAll(Must(parts.NextPart())))); !strings.Contains(text, "evidence: /evidence/AS1.json") {
		t.Errorf("the text is %q", text)
	}
	file := Must(parts.NextPart())
	if got := Must(io.ReadAll(base64.NewDecoder(base64.StdEncoding, file))); !bytes.Equal(got, content) || file.FileName() != "AS1.json" {
		t.Errorf("%s is %q", file.FileName(), got)
	}
}
