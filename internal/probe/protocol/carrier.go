package protocol

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// A Carrier is the part of a packet that tags ride in.
type Carrier string

// The carriers. The empty one stands for a family's default.
const (
	CarrierID        Carrier = "id"         // fragments in the ID of IPv4, which is its default
	CarrierFlowLabel Carrier = "flow-label" // fragments in the flow label of IPv6
	CarrierOption    Carrier = "option"     // whole tags, in an IPv4 option or an IPv6 destination option
	CarrierNone      Carrier = "none"       // IPv6 that is left alone, which is its default
)

// Carriers lists those for an address's family, the default first.
func Carriers(addr netip.Addr) []Carrier {
	if addr.Is4() {
		return []Carrier{CarrierID, CarrierOption}
	}
	return []Carrier{CarrierNone, CarrierFlowLabel, CarrierOption}
}

// UnmarshalText reads a carrier's name, in any letter case, and with "_" or a space for "-".
func (c *Carrier) UnmarshalText(text []byte) error {
	name := Carrier(strings.Join(strings.Fields(strings.ToLower(strings.ReplaceAll(string(text), "_", " "))), "-"))
	if !slices.Contains([]Carrier{CarrierID, CarrierFlowLabel, CarrierOption, CarrierNone}, name) {
		return fmt.Errorf("%q is not a carrier; use id or option for IPv4, and flow-label, option or none for IPv6", text)
	}
	*c = name
	return nil
}
