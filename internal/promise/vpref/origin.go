package vpref

import (
	"errors"
	"fmt"
	"slices"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/spider/classes"
)

// Origin returns the excerpt of a producer's message that goes with its route to
// consumers. It shows the producer's communities only if the classes read any.
func Origin(all classes.Classes, b *message.Batch, i int) message.Excerpt {
	if all.ReadTags() {
		return b.Excerpt(i, message.ShowTags)
	}
	return b.Excerpt(i, 0)
}

// CheckOrigin is how a consumer knows that an elector's route exists, and has the
// class that the elector says: the producer signed it. For a re-announcement, the
// producer must have signed that it still stood at that time. Routes from a network
// that is not among the producers pass. Give it a sign.Memo, as excerpts share
// signatures. An error is cause for alarm, and proves nothing to others.
func CheckOrigin(keys sign.Opener, t *classes.Terms, h message.Header, m message.Message) error {
	source := m.Source(t.Elector)
	if _, signs := slices.BinarySearch(t.Producers, source.Neighbour()); !signs || !t.Promised(m.Prefix) {
		return nil
	}
	if err := checkOrigin(keys, t, h, m, source); err != nil {
		return fmt.Errorf("AS%d's route %s to %s is not backed by AS%d: %w", t.Elector, source, m.Prefix, source.Neighbour(), err)
	}
	return nil
}

func checkOrigin(keys sign.Opener, t *classes.Terms, h message.Header, m message.Message, source route.Route) error {
	if len(m.Origin) == 0 {
		return errors.New("its signed announcement is missing")
	}
	q, err := m.Origin.Open(keys)
	switch {
	case err != nil:
		return err
	case q.From != source.Neighbour() || q.To != t.Elector || q.Point != t.Point || q.Prefix != m.Prefix || q.Kind != m.Kind:
		return errors.New("the quoted message is about something else")
	case m.Kind == message.Reannounce && !q.Time.Equal(h.Time):
		return fmt.Errorf("the quoted message is for %s", stamp(q.Time))
	case q.Shown&message.ShowTags == 0 && t.Classes.ReadTags():
		return errors.New("the quoted message hides its communities")
	case !sameRoute(t.Classes.Reduce(q.Route), t.Classes.Reduce(source)):
		return fmt.Errorf("it signed the route %s", q.Route)
	}
	return nil
}
