package bench

import "context"

// A Benchmark has a name and some results.
type Benchmark struct {
	Name string
	Run  func(context.Context, Options) ([]Result, error)
}

// Suite lists the benchmarks.
var Suite = []Benchmark{
	{"packet", Packet}, {"forward", Forward}, {"table", Table}, {"scale", Scale}, {"rib", RIB},
	{"spider", inTurn(Spider, recorderRows, pvrRows)}, {"sixpack", inTurn(sixpackCircuits, sixpackServers)},
}

// inTurn makes one benchmark of several.
func inTurn(parts ...func(context.Context, Options) ([]Result, error)) func(context.Context, Options) ([]Result, error) {
	return func(ctx context.Context, o Options) (all []Result, err error) {
		for _, part := range parts {
			results, err := part(ctx, o)
			if err != nil {
				return nil, err
			}
			all = append(all, results...)
		}
		return all, nil
	}
}
