package review

import (
	"fmt"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/pvr/graph"
)

// Missing is a right that a network lacks.
type Missing struct {
	Network uint32 `json:"network"`
	// Right is a word of the allow statement.
	Right  string `json:"right"`
	Vertex string `json:"vertex"`
	Line   int    `json:"line"`
	// Allow is the line to add. It is empty for a value that has no name yet.
	Allow string `json:"allow,omitempty"`
	// Reveals is set where the right shows more of the routes than BGP does.
	Reveals string `json:"reveals,omitempty"`
}

// advise adds what only the whole policy can tell.
func (s Subject) advise(p *Promise) {
	whole, asn := s.Policy.Plan, s.View.Neighbour
	output := whole.Find(graph.Output, asn)
	lack := func(network uint32, right string, v int) {
		place := s.Policy.Places[v]
		m := Missing{Network: network, Right: right, Vertex: whole.Expression(v), Line: place.Line}
		switch {
		case place.Name != "":
			m.Vertex, m.Allow = place.Name, fmt.Sprintf("allow %d %s %s", network, right, place.Name)
		case right != "value" && right != "inside":
			m.Allow = "allow needed"
		}
		if right == "value" {
			m.Reveals = fmt.Sprintf("AS%d would learn the AS path that %s chooses, or that there is none, even when that route is not exported", network, whole.Expression(v))
		}
		if !slices.Contains(p.Missing, m) {
			p.Missing = append(p.Missing, m)
		}
	}
	if !p.Implements {
		outside := whole.Differences(output, whole.Outside, s.Promise)
		if outside != nil && whole.Differences(output, whole.Inside, s.Promise) == nil {
			for v, behind := range whole.Behind(output) {
				if inner := whole.Inside(v); behind && whole.Vertices[v].Kind != graph.Operator && inner != whole.Outside(v) && s.Policy.Access[asn][inner]&graph.Read == 0 {
					lack(asn, "inside", v)
				}
			}
		} else if s.Assessment.Blind {
			p.Problems = append(p.Problems, outside...)
		}
	}
	if p.Implements && p.Verifiable {
		return
	}
	needs, grants := s.Policy.Needs(asn)
	has := map[uint32]map[int]graph.Right{}
	for _, g := range grants {
		if has[g.Network] == nil {
			has[g.Network] = whole.Rights(s.Policy.Access, g.Network)
		}
		for i, word := range [...]string{"predecessors", "successors", "read"} {
			if g.Right&^has[g.Network][g.Vertex]&(1<<i) != 0 {
				lack(g.Network, word, g.Vertex)
			}
		}
	}
	values := needs.Values
	for _, v := range s.Assessment.Unread {
		values = append(values, s.Origin[v])
	}
	for _, v := range values {
		if has[asn][v]&graph.Read == 0 {
			lack(asn, "value", v)
		}
	}
}
