package bench

import "context"

// A Benchmark has a name and some results.
type Benchmark struct {
	Name string
	Run  func(context.Context, Options) ([]Result, error)
}

// Suite lists the benchmarks.
var Suite = []Benchmark{{"packet", Packet}, {"forward", Forward}, {"table", Table}, {"scale", Scale}, {"rib", RIB}}
