package setupserver

import (
	"encoding/json"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

func specification(t *testing.T, text []byte) *openapi3.T {
	spec := Must(openapi3.NewLoader().LoadFromData(text))
	Check(t, spec.Validate(t.Context()))
	return spec
}

func TestOpenAPIHasEachFieldAndNoOther(t *testing.T) {
	var described func(*openapi3.Schema) []string
	described = func(s *openapi3.Schema) []string {
		names := slices.Collect(maps.Keys(s.Properties))
		for _, part := range s.AllOf {
			names = append(names, described(part.Value)...)
		}
		return slices.Sorted(slices.Values(names))
	}
	schemas := specification(t, openAPI).Components.Schemas
	for _, kind := range []reflect.Type{
		reflect.TypeFor[portal.Info](), reflect.TypeFor[portal.Status](), reflect.TypeFor[portal.Outage](), reflect.TypeFor[portal.GrantState](),
		reflect.TypeFor[portal.GrantRequest](), reflect.TypeFor[protocol.Grant](), reflect.TypeFor[portal.FeedRequest](), reflect.TypeFor[portal.Feed](),
		reflect.TypeFor[portal.EnrollRequest](), reflect.TypeFor[portal.RenewRequest](), reflect.TypeFor[portal.Enrolment](), reflect.TypeFor[portal.Account](),
		reflect.TypeFor[portal.Refusal](), reflect.TypeFor[portal.Health](),
	} {
		var fields []string
		for _, field := range reflect.VisibleFields(kind) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
				fields = append(fields, name)
			}
		}
		if slices.Sort(fields); !slices.Equal(fields, described(schemas[kind.Name()].Value)) {
			t.Errorf("%s has %v, and is described with %v", kind.Name(), fields, described(schemas[kind.Name()].Value))
		}
	}
}

// Every described route is called by every kind of client, and what goes either way must fit its schema.
func TestOpenAPIMatchesTheRoutes(t *testing.T) {
	t.Parallel()
	p := start(t, enrolling)
	Must(p.enrolled("alice", config.Verifier, home).Grant(t.Context(), request))
	p.enrolled("east", config.Prover, portal.Limits{})
	clients := map[string]*http.Client{
		"": httpClient(t, pinnedTLS("")), config.Verifier: httpClient(t, pinnedTLS(p.path("alice.pem"))), config.Prover: httpClient(t, pinnedTLS(p.path("east.pem"))),
	}
	renew := portal.RenewRequest{Request: Must(pki.NewRequest(Must(pki.NewKey())))}
	bodies := map[string][]byte{
		portal.GrantsPath: Must(json.Marshal(request)), portal.RenewPath: Must(json.Marshal(renew)),
		portal.FeedPath:   Must(json.Marshal(portal.FeedRequest{Neighbors: []uint32{64497}, Outages: []portal.Outage{{Cause: portal.Starting}}})),
		portal.WatchPath:  Must(json.Marshal(portal.Health{Unwatched: []uint32{64511}})),
		portal.EnrollPath: Must(json.Marshal(portal.EnrollRequest{Secret: p.invite(portal.Offer{Name: "bob", Limits: home}).Secret, RenewRequest: renew})),
	}
	fits := func(what string, content openapi3.Content, text string) {
		var value any
		if media := content.Get("application/json"); media != nil {
			Check(t, json.Unmarshal([]byte(text), &value))
			if err := media.Schema.Value.VisitJSON(value); err != nil {
				t.Errorf("%s: %v", what, err)
			}
		}
	}

	var routes []string
	for path, item := range specification(t, []byte(p.send(clients[""], "GET "+portal.SpecPath, "").body)).Paths.Map() {
		for method, operation := range item.Operations() {
			route := method + " " + path
			if routes = append(routes, route); operation.RequestBody != nil {
				fits(route, operation.RequestBody.Value.Content, string(bodies[path]))
			}
			needs, _ := operation.Extensions["x-role"].(string)
			for role, client := range clients {
				got, response := p.send(client, route, string(bodies[path])), operation.Responses.Default()
				if allowed := needs == "" || needs == role || needs == "any" && role != ""; allowed != (got.code == http.StatusOK) {
					t.Errorf("%s as %q: %d %s", route, role, got.code, got.body)
				} else if allowed {
					response = operation.Responses.Status(http.StatusOK)
				}
				fits(route, response.Value.Content, got.body)
			}
		}
	}
	if slices.Sort(routes); !slices.Equal(routes, slices.Sorted(maps.Keys(p.api()))) {
		t.Errorf("described: %q; served: %q", routes, slices.Sorted(maps.Keys(p.api())))
	}
}
