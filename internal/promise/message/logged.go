package message

import "github.com/routeproof/routeproof/internal/promise/sign"

// Logged is a message in its batch, as a log holds it. The zero value is none.
type Logged struct {
	Batch *Batch
	Index int
	// Ack is the recipient's, if the log has it.
	Ack sign.Signed
}

// Message returns the message, which must exist.
func (l Logged) Message() Message { return l.Batch.Messages[l.Index] }

// Excerpt returns the message's proof, or nil.
func (l Logged) Excerpt(show Show) Excerpt {
	if l.Batch == nil {
		return nil
	}
	return l.Batch.Excerpt(l.Index, show)
}

// Last holds one network's last message for a prefix in each direction of a session.
type Last struct{ Sent, Received Logged }
