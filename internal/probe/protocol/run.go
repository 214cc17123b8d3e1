package protocol

const (
	// MaxRun is the most packets that share one fragment. Their IDs count up from it.
	MaxRun = 64
	// LeastHead is the least payload of a packet that others may follow in a run.
	LeastHead = 128
	// lateHead is how many of them may overtake the first, which is the head.
	lateHead = 4

	// A reply gives each size in sizeBits, and so rounds it down to a sizeUnit.
	sizeBits = 12
	sizeUnit = 1 << (16 - sizeBits)
)

// RunSizes are the bytes of TCP or UDP payload in the run before a tag's first, and in its first.
type RunSizes [2]uint16

// UnpackRunSizes reads the low 24 bits of a word.
func UnpackRunSizes(word uint32) RunSizes {
	return RunSizes{uint16(word>>sizeBits) * sizeUnit, uint16(word) * sizeUnit}
}

func (s RunSizes) pack() uint32 { return uint32(s[0]/sizeUnit)<<sizeBits | uint32(s[1]/sizeUnit) }

// Shortfall is the share of these bytes that a prover did not see. Runs of size zero were not measured.
func (s RunSizes) Shortfall(seen RunSizes) float64 {
	var sent, missing uint16
	for i, size := range s {
		sent += size / sizeUnit
		missing += size/sizeUnit - min(size, seen[i])/sizeUnit
	}
	return float64(missing) / float64(max(sent, 1))
}

// Mistakable reports a tag, about one in a hundred, of which a prover could take
// a fragment for part of the run of an earlier one. It is not worth sending.
func (t Tag) Mistakable() bool {
	f := t.Fragments()
	for i := 1; i < len(f); i++ {
		if f[i]-f[i-1]+lateHead < MaxRun+lateHead || i > 1 && f[i]-f[i-2] < MaxRun {
			return true
		}
	}
	return false
}
