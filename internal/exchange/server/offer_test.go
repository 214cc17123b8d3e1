package server

import (
	"reflect"
	"testing"

	"github.com/routeproof/routeproof/internal/exchange/wire"
)

func FuzzOffer(f *testing.F) {
	f.Add(offer{offersRoster, wire.Roster{{Name: "a"}}, map[int]seatOffer{1: {flags: asking}}}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if o, err := parseOffer(data, 3); err == nil {
			if again, err := parseOffer(o.encode(), 3); err != nil || !reflect.DeepEqual(o, again) {
				t.Errorf("%+v became %+v (%v)", o, again, err)
			}
		}
	})
}
