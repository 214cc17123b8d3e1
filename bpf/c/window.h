// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What the prover knows of one flow: the IDs of its last heads, and the sizes of their runs.
#pragma once
#include "run.h"

// Earlier sizes lose their four low bits.
#define SIZE_BITS 12

// The bits of a window's state.
#define SIZED 1        // its sizes are not all zero
#define LONG 2         // the last head has been followed by more of its run
#define LONG_BEFORE 4  // so has the one before
#define DOUBTED 8      // that one's run has gone on since the last head, and the last head's has not

// A window is a flow's last five heads. With the next one they make a tag.
struct window {
	u64 secret; // the oldest four
	u16 fifth;
	u8 tick;
	u8 state;
	u32 mark; // tells the flow from others in its bucket
};

// Each window has its sizes. They stand apart, as flows of small packets never need them.
struct sizes {
	u64 earlier; // five more, the latest in the low bits
	u16 last, before;
	u8 sign, ttl; // the last head's
	u16 dropped; // the head that has just left the window
};

// An arrival is a packet, as far as runs go.
struct arrival {
	u16 id;
	u32 size;
	u8 sign; // of the neighbour that it came from
	u8 ttl;
	bool intact;
	bool merged;
};

// agrees reports a packet that has come by no other way than the last head, and will get as far.
// Its TTL may be higher: a Linux router with rx-gro-list lowers only that of a merge's first packet.
INLINE bool agrees(const struct sizes *s, const struct arrival *a)
{
	return s->sign == a->sign && s->ttl <= a->ttl && a->intact;
}

INLINE void count(u16 *size, const struct sizes *s, const struct arrival *a)
{
	if (likely(agrees(s, a)))
		*size = add_size(*size, a->size);
}

// first_sizes returns those of the window's first run, and above it of the run before that.
INLINE u32 first_sizes(const struct sizes *s)
{
	return s->earlier >> 2 * SIZE_BITS & ((1 << 2 * SIZE_BITS) - 1);
}

// push_sizes makes room for the run of a head that is about to enter the window.
INLINE void push_sizes(struct window *w, struct sizes *s, const struct arrival *a)
{
	bool open = w->state & LONG && agrees(s, a); // the run before may still get packets
	*s = (struct sizes){
		.earlier = (s->earlier << SIZE_BITS | s->before >> (16 - SIZE_BITS)) & ((1ULL << 5 * SIZE_BITS) - 1),
		.last = a->size < LEAST_HEAD ? 0 : a->size,
		.before = s->last,
		.sign = a->sign,
		.ttl = a->ttl,
		.dropped = w->secret >> 48,
	};
	w->state = (s->earlier | s->last | s->before ? SIZED : 0) | (open ? LONG_BEFORE : 0) | (a->merged ? LONG : 0);
}

// take_back undoes the last head, which was none.
INLINE void take_back(struct window *w, struct sizes *s)
{
	w->fifth = w->secret;
	w->secret = w->secret >> 16 | (u64)s->dropped << 48;
	w->state = SIZED | (w->state & LONG_BEFORE ? LONG : 0);
	s->last = s->before;
	s->before = s->earlier << (16 - SIZE_BITS);
	s->earlier >>= SIZE_BITS;
}

// is_head counts a packet in its run, or else reports that it begins one.
INLINE bool is_head(struct window *w, struct sizes *s, struct arrival *a)
{
	if (likely(s->last && is_past(a->id, w->fifth, w->state & LONG ? MAX_RUN : SHORT_RUN))) {
		count(&s->last, s, a);
		w->state = (w->state | LONG) & ~DOUBTED;
		return false;
	}
	if (w->state & LONG_BEFORE && is_past(a->id, w->secret, MAX_RUN)) {
		count(&s->before, s, a);
		// One such packet is late. After two, it is likelier that the head was, from a much earlier run.
		if (w->state & DOUBTED)
			take_back(w, s);
		else if (!(w->state & LONG))
			w->state |= DOUBTED;
		return false;
	}
	if (s->last && a->size >= LEAST_HEAD && is_past(w->fifth, a->id, LATE_HEAD + 1)) {
		a->size = add_size(a->size, s->sign == a->sign && s->ttl >= a->ttl ? s->last : 0);
		a->merged = true;
		take_back(w, s);
	}
	return true;
}
