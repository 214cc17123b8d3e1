package status

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// A PromiseState is the verdict on a neighbour's promise.
type PromiseState string

// The states.
const (
	Broken    PromiseState = "broken"    // a verification found a breach
	Unchecked PromiseState = "unchecked" // no recent verification covers it
	Kept      PromiseState = "kept"      // a recent verification covered it, and found nothing
	NoPromise PromiseState = "none"
)

// PromiseStates lists them all, worst first.
var PromiseStates = []PromiseState{Broken, Unchecked, Kept, NoPromise}

// Rank orders states, worst first.
func (s PromiseState) Rank() int { return slices.Index(PromiseStates, s) }

// A Promise is the verdict on what a neighbour promised, for one route or for all.
type Promise struct {
	State     PromiseState `json:"state"`
	Neighbour uint32       `json:"neighbour,omitempty"`
	Reason    string       `json:"reason"`
	// Commitment is the time of the one that was verified.
	Commitment time.Time `json:"commitment,omitzero"`
	// Evidence is the path of the file, on the recorder's machine.
	Evidence     string        `json:"evidence,omitempty"`
	Announcement *Announcement `json:"announcement,omitempty"`
}

func (p Promise) String() string { return fmt.Sprintf("%s: %s", p.State, p.Reason) }

// An Announcement is a neighbour's signed word that it offered a path.
type Announcement struct {
	Signer uint32       `json:"signer"`
	To     uint32       `json:"to"`
	Prefix netip.Prefix `json:"prefix"`
	Path   string       `json:"path"`
	Time   time.Time    `json:"time"`
	File   *Attachment  `json:"file,omitempty"`
}

// Stamp is how times stand in texts about promises.
func Stamp(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") }

func (a Announcement) String() string {
	text := fmt.Sprintf("AS%d signed its announcement to AS%d of %s with the path %s at %s", a.Signer, a.To, a.Prefix, a.Path, Stamp(a.Time))
	if a.File != nil {
		text += " (" + a.File.Path + ")"
	}
	return text
}

// MaxAttachment is the limit on an attachment's content, in bytes.
const MaxAttachment = 64 << 10

// An Attachment is a file on the recorder's machine.
type Attachment struct {
	Path string `json:"path"`
	// Content is the file itself, unless it is over MaxAttachment.
	Content json.RawMessage `json:"content,omitempty"`
}

// MaxQuestions is the limit on the questions of one request to a recorder.
const MaxQuestions = 1 << 14

// A Question asks a recorder about one route.
type Question struct {
	// Prefixes are some of the route's, and More says that it has others.
	Prefixes []netip.Prefix `json:"prefixes"`
	More     bool           `json:"more,omitempty"`
	// ASPath is without prepending, and may stop short of the origin.
	ASPath []uint32 `json:"as_path"`
	// Cite asks for the signed announcement of the first prefix.
	Cite bool `json:"cite,omitempty"`
}

// Answers are a recorder's status, and a Promise for each Question.
type Answers struct {
	Recorder Recorder  `json:"recorder"`
	Promises []Promise `json:"promises"`
}
