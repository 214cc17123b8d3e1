package message

import "github.com/osrg/gobgp/v4/pkg/packet/bgp"

// Capabilities are what an OPEN says of the messages that will follow.
type Capabilities struct {
	// ASN is the speaker's, from the 4-byte capability if it has that.
	ASN        uint32
	FourByteAS bool
	// These are by Family. A speaker that names no family carries IPv4.
	Carries [2]bool
	AddPath [2]bgp.BGPAddPathMode
}

var families = map[bgp.Family]Family{bgp.RF_IPv4_UC: IPv4, bgp.RF_IPv6_UC: IPv6}

// ReadCapabilities reads an OPEN.
func ReadCapabilities(open *bgp.BGPOpen) Capabilities {
	c, named := Capabilities{ASN: uint32(open.MyAS)}, false
	for _, parameter := range open.OptParams {
		list, ok := parameter.(*bgp.OptionParameterCapability)
		for i := 0; ok && i < len(list.Capability); i++ {
			switch capability := list.Capability[i].(type) {
			case *bgp.CapFourOctetASNumber:
				c.ASN, c.FourByteAS = capability.CapValue, true
			case *bgp.CapMultiProtocol:
				named = true
				if f, ok := families[capability.CapValue]; ok {
					c.Carries[f] = true
				}
			case *bgp.CapAddPath:
				for _, t := range capability.Tuples {
					if f, ok := families[t.Family]; ok {
						c.AddPath[f] = t.Mode
					}
				}
			}
		}
	}
	c.Carries[IPv4] = c.Carries[IPv4] || !named
	return c
}

// SendsIDs reports whether a speaker puts path IDs before the prefixes that it sends to another.
func SendsIDs(sender, receiver bgp.BGPAddPathMode) bool {
	return sender&bgp.BGP_ADD_PATH_SEND != 0 && receiver&bgp.BGP_ADD_PATH_RECEIVE != 0
}
