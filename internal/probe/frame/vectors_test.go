package frame

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"os"
	"testing"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func TestPacketVectors(t *testing.T) {
	var vectors struct {
		Packets []struct{ Description, Before, Fragment, Tag, After string }
	}
	Check(t, json.Unmarshal(Must(os.ReadFile("../../../docs/reference/vectors/protocol.json")), &vectors))
	if len(vectors.Packets) == 0 {
		t.Fatal("no vectors")
	}
	for _, v := range vectors.Packets {
		ip := Must(hex.DecodeString(v.Before))
		switch p, ok := ParseIP(ip); {
		case !ok:
			t.Fatalf("%s: malformed", v.Description)
		case p.Reserved:
		case v.Fragment != "":
			p.SetFragment(binary.BigEndian.Uint16(Must(hex.DecodeString(v.Fragment))))
		case p.HasRoom(1280):
			ip = p.WithTag(ip, [12]byte(Must(hex.DecodeString(v.Tag))))
		}
		if got := hex.EncodeToString(ip); got != v.After {
			t.Errorf("%s:\ngot  %s\nwant %s", v.Description, got, v.After)
		}
	}
}
