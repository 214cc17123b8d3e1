package pki

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"log/slog"
	"regexp"
	"strings"
	"time"
	"unicode"

	"github.com/routeproof/routeproof/internal/ops/config"
)

const (
	// MaxTokenAddress is the longest Address.
	MaxTokenAddress = 255
	// maxTokenText leaves room for the message that a token came in.
	maxTokenText = 64 << 10
)

// A Token invites its bearer to one server, once. It tells the bearer where the
// server is and how to know it, and gives the server a secret to know the bearer by.
type Token struct {
	// Purpose is a word in lower-case letters, such as the role on offer.
	Purpose string
	// ASN and Address are the issuer's.
	ASN     uint32
	Address string
	Pin     Pin
	Secret  Secret
	// Expires is for messages. It is the issuer's own record that counts.
	Expires time.Time
}

// tokenHead is the fixed part. The address follows, and then a CRC-32 of the purpose and all before it.
type tokenHead struct {
	AddressLength uint8
	ASN           uint32
	Expires       int64
	Pin           Pin
	Secret        Secret
}

func tokenSum(purpose string, body []byte) []byte {
	return binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(append([]byte(purpose), body...)))
}

// Encode returns "rp1_PURPOSE_" and the rest in base 32. It reveals the secret.
func (t Token) Encode() string {
	address := t.Address[:min(len(t.Address), MaxTokenAddress)]
	body, _ := binary.Append(nil, binary.BigEndian, tokenHead{uint8(len(address)), t.ASN, t.Expires.Unix(), t.Pin, t.Secret}) // its size is fixed
	body = append(body, address...)
	return "rp1_" + t.Purpose + "_" + alphabet.EncodeToString(append(body, tokenSum(t.Purpose, body)...))
}

// LogValue keeps the secret out of logs.
func (t Token) LogValue() slog.Value { return slog.StringValue(t.Purpose + " token") }

var tokenPattern = regexp.MustCompile(`rp([0-9]{1,3})_([a-z]{1,32})_([a-z2-7]*)`)

// ParseToken finds a token in text, which may be wrapped, quoted as in a mail, in
// any letter case, and amid other words. Its errors do not quote the text.
func ParseToken(text string) (Token, error) {
	if len(text) > maxTokenText {
		return Token{}, config.Errorf("the token's text is longer than the limit of %d KiB; give the token alone", maxTokenText>>10)
	}
	found := tokenPattern.FindAllStringSubmatch(strings.Map(tokenRune, text), 2)
	switch {
	case len(found) == 0:
		return Token{}, config.Errorf("this is not a token; one begins with rp1_ and has about 160 characters")
	case len(found) > 1 || strings.Count(strings.ToLower(text), "rp1_") > 1:
		return Token{}, config.Errorf("there are several tokens here; give one at a time")
	case found[0][1] != "1":
		return Token{}, config.Errorf("the token has format %s, and this build reads format 1; upgrade routeproof", found[0][1])
	}
	purpose, digits := found[0][2], found[0][3]

	var head tokenHead
	fixed := binary.Size(head)
	size := fixed + crc32.Size
	if first, _ := alphabet.DecodeString(digits[:min(len(digits), 8)]); len(first) > 0 {
		size += int(first[0])
	}
	length := alphabet.EncodedLen(size)
	if len(digits) < length {
		return Token{}, config.Errorf("the token is cut short or mistyped; copy all of it again")
	}
	data, err := alphabet.DecodeString(digits[:length])
	if err != nil || !bytes.Equal(data[size-crc32.Size:], tokenSum(purpose, data[:size-crc32.Size])) {
		return Token{}, config.Errorf("the token is mistyped, as its checksum is wrong; copy it again")
	}
	_, err = binary.Decode(data, binary.BigEndian, &head)
	return Token{purpose, head.ASN, string(data[fixed : size-crc32.Size]), head.Pin, head.Secret, time.Unix(head.Expires, 0).UTC()}, err
}

// tokenRune drops what wrapping and quoting put inside a token.
func tokenRune(r rune) rune {
	if unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) || r == '>' || r == '\\' {
		return -1
	}
	return unicode.ToLower(r)
}
