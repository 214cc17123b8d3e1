// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Where the stamp programs end runs. That is where GRO would end a merge anyway,
// and never depends on a probe.
#pragma once
#include "run.h"

// A probe needs six runs within a second, so a transfer's last six are poorly covered.
// A run therefore has at most one in GROWTH of the packets since the last pause.
#define GROWTH 32
// That count drains by so many packets in the time of a pause. A slower flow gains nothing
// from runs, and its single packets show loss sooner.
#define DRAIN 16

// A burst is the last run of the flows that share a slot. All CPUs share it, because a
// flow that returned to a run of another CPU would show the prover a head too many.
struct burst {
	u16 mark;
	u16 id;      // of its last packet
	u16 size;    // of its head
	u16 room;    // for more payload; zero once it has ended
	u16 jiffy;
	u16 packets : 15; // of any flow, since the slot's last pause
	u16 allowed : 1;  // its route is known to have runs
};

// may_join reports whether a packet can be the next of the run, if its route has runs. Reading
// the clock would cost more than all the rest, so a run ends with the jiffy after its head's.
INLINE bool may_join(const struct burst *b, u64 flow, struct payload p)
{
	return b->mark == (u16)flow && b->room && p.size <= b->size && p.size <= b->room && (u16)(bpf_jiffies64() - b->jiffy) <= 1;
}

// join returns the packet's ID.
INLINE u16 join(struct burst *b, struct payload p, bool v6)
{
	b->room = p.pushed || p.size < b->size ? 0 : b->room - p.size;
	b->packets += b->packets < GROWTH * SHORT_RUN;
	b->allowed = true;
	return b->id += !v6;
}

// is_mistakable reports a head that a prover could take for part of the flow's last run.
INLINE bool is_mistakable(const struct burst *b, u64 flow, u16 id)
{
	return b->mark == (u16)flow && is_past(id, b->id - SHORT_RUN - LATE_HEAD, SHORT_RUN + LATE_HEAD + MAX_RUN);
}

INLINE void end_run(struct burst *b, u64 flow)
{
	if (b->mark == (u16)flow)
		b->room = 0;
}

// begin_run takes a head, and the jiffies that make a pause. A run that is whole does not wait to grow.
INLINE void begin_run(struct burst *b, u64 flow, u16 id, struct payload p, u32 pause, bool whole)
{
	if (likely(p.size < LEAST_HEAD))
		return end_run(b, flow);
	u16 jiffy = bpf_jiffies64();
	u32 rest = (u16)(jiffy - b->jiffy), drained = rest * DRAIN / pause;
	u32 packets = rest > pause || drained > b->packets ? 0 : b->packets - drained, size = (whole ? SHORT_RUN : packets / GROWTH) * p.size;
	if (size > MAX_RUN_SIZE)
		size = MAX_RUN_SIZE;
	*b = (struct burst){
		.mark = flow,
		.id = id,
		.size = p.size,
		.room = p.pushed || size < p.size ? 0 : size - p.size,
		.jiffy = jiffy,
		.packets = packets + (packets < GROWTH * SHORT_RUN),
	};
}
