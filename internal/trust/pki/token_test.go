package pki

import (
	"bytes"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"
)

var sampleToken = Token{"verifier", 64498, "portal.example.net:8443", Pin{1, 2, 3}, Secret{4, 5, 6}, time.Unix(2e9, 0).UTC()}

const sampleText = "rp1_verifier_c4aab67saaaaaadxgwkaaaicamaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaqcqmaaaaaaaaaaaaaaaaaaaaaaaaaaaobxxe5dbnqxgk6dbnvygyzjonzsxiorygq2dguuhjama"

func TestATokenSurvivesMailAndPasting(t *testing.T) {
	if got := sampleToken.Encode(); got != sampleText {
		t.Errorf("the format changed:\n%s", got)
	}
	for _, text := range []string{
		sampleText, strings.ToUpper(sampleText), "“" + sampleText + "”.",
		"Hello,\r\n> sudo routeproof enroll " + sampleText[:50] + "\r\n> " + sampleText[50:120] + "\u200b \\\n" + sampleText[120:] + "\r\nregards",
	} {
		if got, err := ParseToken(text); err != nil || got != sampleToken {
			t.Errorf("%q: %+v, %v", text, got, err)
		}
	}
}

func TestADamagedTokenIsRefusedWithoutQuotingIt(t *testing.T) {
	for text, want := range map[string]string{
		"":                             "not a token",
		sampleText[:len(sampleText)-1]: "cut short",
		sampleText + "\n" + sampleText: "several tokens",
		"rp2" + sampleText[3:]:         "upgrade routeproof",
		strings.Repeat("a", 1<<17):     "limit of 64 KiB",
		strings.Replace(sampleText, "verifier", "prover", 1): "checksum",
		sampleText[:60] + "z" + sampleText[61:]:              "checksum",
	} {
		if _, err := ParseToken(text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), sampleText[14:30]) {
			t.Errorf("%.200q: %v, want %q", text, err, want)
		}
	}
}

func TestSecretsStayOutOfLogs(t *testing.T) {
	token, logs := Token{Secret: NewSecret()}, new(bytes.Buffer)
	slog.New(slog.NewJSONHandler(logs, nil)).Info(fmt.Sprintf("%v %#v", token, token), "token", token, "secret", token.Secret)
	if strings.Count(logs.String(), "[secret]") != 3 || strings.Contains(logs.String(), token.Secret.Reveal()) {
		t.Error(logs)
	}
}

func FuzzParseToken(f *testing.F) {
	f.Add(sampleToken.Encode())
	f.Fuzz(func(t *testing.T, text string) {
		if token, err := ParseToken(text); err == nil {
			if again, err := ParseToken(token.Encode()); err != nil || again != token {
				t.Fatalf("%+v became %+v, %v", token, again, err)
			}
		}
	})
}
