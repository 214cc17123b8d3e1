package alert

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"mime"
	"mime/quotedprintable"
	"net"
	"net/mail"
	"net/smtp"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
)

func (o Output) mail(ctx context.Context, a status.Alert) error {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", string(o.Server))
	if err != nil {
		return fmt.Errorf("%s is unreachable (%w); check server", o.Server, bareError(err))
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if err := o.converse(conn, a); err != nil {
		return fmt.Errorf("%s: %w; check tls, username, password and the addresses", o.Server, bareError(err))
	}
	return nil
}

func (o Output) converse(conn net.Conn, a status.Alert) error {
	host, _, _ := net.SplitHostPort(string(o.Server)) // Validate has checked it
	settings := &tls.Config{ServerName: host, MinVersion: tls.VersionTLS12}
	if o.TLS == "implicit" {
		conn = tls.Client(conn, settings)
	}
	c, err := smtp.NewClient(conn, host)
	if err != nil {
		return err
	}
	if o.TLS == "starttls" {
		if offered, _ := c.Extension("STARTTLS"); !offered {
			return errors.New("it does not offer STARTTLS")
		}
		err = c.StartTLS(settings)
	}
	if err == nil && o.Username != "" {
		err = c.Auth(smtp.PlainAuth("", string(o.Username), o.Password, host))
	}
	if err == nil {
		err = c.Mail(address(o.From).Address)
	}
	for i := 0; i < len(o.To) && err == nil; i++ {
		err = c.Rcpt(address(o.To[i]).Address)
	}
	if err != nil {
		return err
	}
	w, err := c.Data()
	if err != nil {
		return err
	}
	_, err = w.Write(o.message(a))
	if err = errors.Join(err, w.Close()); err == nil {
		_ = c.Quit() // the message is accepted
	}
	return err
}

func address(text config.Text) *mail.Address {
	parsed, err := mail.ParseAddress(string(text))
	if err != nil {
		return new(mail.Address) // Validate has checked it
	}
	return parsed
}

// message threads a recovery under its alert.
func (o Output) message(a status.Alert) []byte {
	var to []string
	for _, text := range o.To {
		to = append(to, address(text).String())
	}
	var out bytes.Buffer
	fmt.Fprintf(&out, "From: %s\r\nTo: %s\r\nSubject: %s\r\nDate: %s\r\nMessage-ID: <%s.%s@routeproof.invalid>\r\n",
		address(o.From), strings.Join(to, ", "), mime.QEncoding.Encode("utf-8", a.Title()), time.Now().Format(time.RFC1123Z), a.ID, a.Status)
	if a.Status == status.Resolved {
		fmt.Fprintf(&out, "In-Reply-To: <%s.%s@routeproof.invalid>\r\n", a.ID, status.Firing)
	}
	out.WriteString("Auto-Submitted: auto-generated\r\nMIME-Version: 1.0\r\n")
	file := a.Attachment()
	if file != nil {
		fmt.Fprintf(&out, "Content-Type: multipart/mixed; boundary=%q\r\n\r\n--%[1]s\r\n", boundary)
	}
	out.WriteString("Content-Type: text/plain; charset=utf-8\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\n")
	body := quotedprintable.NewWriter(&out)
	_, _ = fmt.Fprintf(body, "%s\n\n%s", a.Summary, a.Text()) // a Buffer cannot fail
	_ = body.Close()
	if file != nil {
		attach(&out, file)
	}
	return out.Bytes()
}

// boundary can occur in neither quoted-printable nor base64 text.
const boundary = "=_routeproof"

func attach(out *bytes.Buffer, file *status.Attachment) {
	fmt.Fprintf(out, "\r\n--%s\r\nContent-Type: application/json\r\nContent-Transfer-Encoding: base64\r\nContent-Disposition: %s\r\n\r\n",
		boundary, mime.FormatMediaType("attachment", map[string]string{"filename": path.Base(file.Path)}))
	for line := range slices.Chunk([]byte(file.Content), 57) {
		out.WriteString(base64.StdEncoding.EncodeToString(line) + "\r\n")
	}
	fmt.Fprintf(out, "--%s--\r\n", boundary)
}
