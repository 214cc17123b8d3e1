package draw

import (
	"encoding/xml"
	"io/fs"
	"math"
	"strings"
	"testing"

	"github.com/routeproof/routeproof/internal/promise/pvr/policy"
	"github.com/routeproof/routeproof/internal/promise/pvr/review"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/pvr/examples"
)

func TestEveryExampleFromEverySide(t *testing.T) {
	for _, name := range Must(fs.Glob(examples.Files, "*.pvr")) {
		p := Must(policy.Parse(name, Must(examples.Files.ReadFile(name))))
		pictures := []*Picture{Whole(p)}
		for _, s := range Must(review.Subjects(p)) {
			pictures = append(pictures, Seen(p.Elector, s.View))
		}
		for _, pic := range pictures {
			var svg struct {
				Paths []struct{} `xml:"g>path"`
				Texts []string   `xml:"g>text"`
			}
			Check(t, xml.Unmarshal([]byte(pic.SVG()), &svg))
			if len(svg.Paths) != len(pic.edges) || len(svg.Texts) < len(pic.nodes) || strings.Count(pic.DOT(), "->") != len(pic.edges) {
				t.Errorf("%s: %s lacks edges or labels", name, pic.title)
			}
			l := pic.layOut()
			for i, a := range l.boxes {
				if a.x-a.width/2 < -0.01 || a.y-a.height/2 < -0.01 || a.x+a.width/2 > l.width+0.01 || a.y+a.height/2 > l.height+0.01 {
					t.Errorf("%s: in %s, %q sticks out", name, pic.title, pic.nodes[i].lines)
				}
				for _, b := range l.boxes[:i] {
					if math.Abs(a.x-b.x) < (a.width+b.width)/2 && math.Abs(a.y-b.y) < (a.height+b.height)/2 {
						t.Errorf("%s: in %s, %q overlaps another", name, pic.title, pic.nodes[i].lines)
					}
				}
			}
		}
	}
}
