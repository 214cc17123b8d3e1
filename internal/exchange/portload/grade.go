package portload

import "github.com/routeproof/routeproof/internal/exchange/circuit"

const (
	classes = circuit.MaxHeadroom + 1
	// slack is how far, in classes, a load may stray from its class. It keeps a port on a boundary from moving routes to and fro.
	slack = 0.25
)

// Grade gives each name its class of headroom: 15 for an idle port, and 0 for a full one.
func (l Loads) Grade(before map[string]uint8) map[string]uint8 {
	grades := make(map[string]uint8, len(l))
	for name, load := range l {
		old, known := before[name]
		if at, low := load*classes, float64(circuit.MaxHeadroom-old); known && at > low-slack && at < low+1+slack {
			grades[name] = old
		} else {
			grades[name] = circuit.MaxHeadroom - uint8(min(at, circuit.MaxHeadroom))
		}
	}
	return grades
}
