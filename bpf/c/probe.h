// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The verifier's probes in the kernel: from a route's queue, over one packet or
// six, to the event that tells the daemon.
#pragma once
#include "awaited.h"
#include "burst.h"
#include "cover.h"
#include "parse.h"
#include "random.h"

#define FRAGMENTS 6
// One single packet in GATE is counted on its route, for all of them, and may start a probe.
#define GATE_BITS 4
#define GATE (1 << GATE_BITS)
#define DRAW_BITS (16 + GATE_BITS)
// A threshold of a quarter. Were a merged packet sure to start a probe, a transit could count off the measured runs.
#define MOST_FOR_MERGED (1 << 29)
#define SLOT_BITS 14

// A slot's word is 0, LOCKED, or a flow's mark above the index of its next fragment.
#define STEP_MASK 7
#define LOCKED STEP_MASK

struct config {
	struct hash_key flow_key;
	u64 probe_timeout;
	u32 queue_depth; // a power of two
	u16 stamp_mpls;
	u16 stamp_df_clear;
	u32 pause;      // in jiffies
	u32 skip_below; // flows with less in the low 16 bits of their hash are left alone
};

struct cpu {
	struct generator generator;
	u64 spare; // unused draws, below a marker bit
	u64 heads;
	u64 joined; // the other packets of runs
	u64 lost_events;
	u64 padded_until; // padding is paid for up to this time
	u64 leaving;      // padded packets that the egress program has yet to see
	u64 merged;
	u64 no_room;
	u64 clamped;
	// The stack has no room for these.
	struct packet packet;
	u8 scratch[256];
};

// A ticket is one secret tag, and the daemon's name for it.
struct ticket {
	u16 fragment[FRAGMENTS];
	u32 unused;
	u64 token;
};

struct route {
	// The daemon writes these.
	u32 threshold; // a gated packet starts a probe with probability threshold / 2^31
	u32 tail;
	// The program writes these.
	u32 head;
	u32 unused;
	u64 unfit;   // an estimate of the packets that could not carry a tag or a fragment
	u64 fit;     // and of the others
	u64 drawn;   // of those fit, the ones chosen to start a probe
	u64 started; // of those drawn, the ones that found a slot and a ticket
	u64 starved; // of those drawn, the ones that found no ticket
	u64 finished;
	// A flow has one probe at a time, so one in long runs gets too few. Each of its probes
	// then stands for some extra draws. These count them, for probes that started and finished.
	u64 extra, extra_finished;
};

struct probe {
	struct ticket ticket;
	u64 deadline;
	u32 route;
	u16 drawn;   // the ID of the packet that started it
	u16 measure; // one more than the step that ends that packet's run, or zero on a route without runs
	u64 extra;
};

// A sent event says that a probe's last fragment has been stamped.
struct sent {
	u64 token;
	u64 time;
	u64 flow;
	struct ends ends;
	u32 route;
	u16 length;
	u8 own;
	u8 extra;
};

const volatile struct config config;

PER_CPU(cpus, struct cpu);
SHARED_ARRAY(routes, struct route, 1);
SHARED_ARRAY(tickets, struct ticket, 1); // a queue of queue_depth for each route
PRIVATE_ARRAY(probes, struct probe, 1 << SLOT_BITS);
RING(events);

// Every packet reads its flow's slot, so that stands apart from the larger probes[].
struct slot {
	u32 word;
	struct burst burst;
};
SHARED_ARRAY(slots, struct slot, 1 << SLOT_BITS); // mappable only because that aligns it to cache lines

// Keeps the type in the object, for the Go bindings.
const struct sent *const sent_type SEC(".rodata.types") = 0;

// A bearer is what a probe needs to know of the packet under it.
struct bearer {
	u64 flow;
	struct ends ends;
	u32 route;
	u16 length;
	u16 weight; // how many packets it stands for in the draw
	u16 id;     // if it is inside a run
	bool inside : 1;
	bool merged : 1;
	bool fit : 1; // an honest path would deliver it as it is
	bool paused : 1;
	bool own : 1;
};

INLINE u32 slot_of(u64 flow)
{
	return flow >> (64 - SLOT_BITS);
}

INLINE u32 mark_of(u64 flow)
{
	return (u32)(flow >> 16) | STEP_MASK;
}

// is_running reports whether a slot has a probe of this flow.
INLINE bool is_running(const struct slot *slot, u64 flow)
{
	return (READ_ONCE(slot->word) | STEP_MASK) == mark_of(flow);
}

INLINE u64 now(void)
{
	return bpf_ktime_get_ns() + control.clock_offset;
}

// draw returns n random bits, in its low bits. One hash serves three heads, or fifteen other packets.
INLINE u32 draw(struct cpu *cpu, int n)
{
	u64 bits = cpu->spare;
	if (!(bits >> n))
		bits = next_random(&cpu->generator) >> (64 - 3 * DRAW_BITS) | 1ULL << 3 * DRAW_BITS;
	cpu->spare = bits >> n;
	return bits;
}

INLINE bool take_ticket(struct route *route, u32 id, struct ticket *out)
{
#pragma unroll
	for (int attempt = 0; attempt < 2; attempt++) {
		u32 head = READ_ONCE(route->head);
		// An atomic read, so that the ticket is not read before the tail that publishes it.
		if (head == __sync_fetch_and_add(&route->tail, 0))
			break;
		struct ticket *ticket = at(&tickets, id * config.queue_depth + (head & (config.queue_depth - 1)));
		if (!ticket)
			break;
		*out = *ticket;
		if (__sync_val_compare_and_swap(&route->head, head, head + 1) == head) {
			__sync_fetch_and_add(&route->started, 1);
			return true;
		}
	}
	__sync_fetch_and_add(&route->starved, 1);
	return false;
}

// draw_probe counts a gated packet on its route. If a probe should start on it,
// it returns the route, and sets the time and how many draws that is worth.
INLINE struct route *draw_probe(struct cpu *cpu, const struct bearer *b, u64 *time, u32 *draws)
{
	struct route *route = at(&routes, b->route);
	if (!b->route || !route)
		return 0;
	__sync_fetch_and_add(b->fit ? &route->fit : &route->unfit, b->weight);
	// Reading the clock for every packet would double the cost. Only padding does,
	// so once the lease has run out, turning that on is what stops the stamping.
	if (unlikely(cpu->generator.counter % 16 == 0) && now() > control.lease)
		control.padding = 1;
	u64 threshold = (u64)READ_ONCE(route->threshold) * b->weight / GATE;
	*draws = 1;
	if (b->merged)
		*draws += threshold / MOST_FOR_MERGED, threshold /= *draws;
	if (!b->fit || b->paused || next_random(&cpu->generator) >> 33 >= threshold)
		return 0;
	// A probe must end within the lease, as packets after that pass unseen.
	if ((*time = now()) + config.probe_timeout > control.lease)
		return 0;
	__sync_fetch_and_add(&route->drawn, 1);
	return route;
}

// start_probe may start one on a gated packet. Its first fragment goes to the flow's
// next head, which is this packet unless that is inside a run.
OUTLINE int start_probe(struct cpu *cpu, u32 *word, const struct bearer *b)
{
	u64 time;
	u32 draws;
	struct route *route = draw_probe(cpu, b, &time, &draws);
	if (!route)
		return 0;
	u32 old = READ_ONCE(*word);
	struct probe *probe = at(&probes, slot_of(b->flow));
	if (!probe || old == LOCKED)
		return 0;
	if (old && time <= probe->deadline) {
		if ((b->inside || b->merged) && (old | STEP_MASK) == mark_of(b->flow))
			probe->extra += draws, __sync_fetch_and_add(&route->extra, draws);
		return 0;
	}
	if (__sync_val_compare_and_swap(word, old, LOCKED) != old)
		return 0;
	u32 next = 0;
	if (take_ticket(route, b->route, &probe->ticket)) {
		probe->deadline = time + config.probe_timeout;
		probe->route = b->route;
		if ((probe->extra = draws - 1))
			__sync_fetch_and_add(&route->extra, draws - 1);
		probe->drawn = b->inside ? b->id : probe->ticket.fragment[0];
		probe->measure = has_runs(b->route) ? 2 - b->inside : 0;
		next = mark_of(b->flow) & ~STEP_MASK;
	}
	__sync_lock_test_and_set(word, next);
	return 0;
}

INLINE void report(struct cpu *cpu, u32 id, u64 token, u64 extra, const struct bearer *b, u64 time)
{
	struct route *route = at(&routes, id);
	if (route)
		__sync_fetch_and_add(&route->finished, 1), __sync_fetch_and_add(&route->extra_finished, extra);
	struct sent *event = bpf_ringbuf_reserve(&events, sizeof(*event), 0);
	if (!event) {
		cpu->lost_events++;
		return;
	}
	*event = (struct sent){.token = token, .time = time, .flow = b->flow, .ends = b->ends, .route = id, .length = b->length, .own = b->own, .extra = extra < 255 ? extra : 255};
	// The daemon polls. A wake-up would cost the packet an interrupt.
	bpf_ringbuf_submit(event, BPF_RB_NO_WAKEUP);
}

// continue_probe returns the next fragment of the probe that runs on this flow,
// or -1. A probe that is late, meets an unfit packet, or would not be found, is abandoned.
OUTLINE int continue_probe(struct cpu *cpu, struct slot *slot, const struct bearer *b)
{
	u32 *word = &slot->word;
	struct probe *probe = at(&probes, slot_of(b->flow));
	u32 old = READ_ONCE(*word);
	u64 step = old & STEP_MASK;
	OPAQUE(step);
	if (!probe || (old | STEP_MASK) != mark_of(b->flow) || step >= FRAGMENTS)
		return -1;
	if (__sync_val_compare_and_swap(word, old, LOCKED) != old)
		return -1;

	int fragment = -1;
	u32 next = 0;
	u64 time = now();
	if (b->fit && !b->paused && time <= probe->deadline && (step || !is_mistakable(&slot->burst, b->flow, probe->ticket.fragment[0]))) {
		fragment = probe->ticket.fragment[step];
		await(fragment, (struct awaited){
			.token = probe->ticket.token, .check = check_of(b->ends.destination, 0), .deadline = probe->deadline,
			.slot = slot_of(b->flow), .step = step, .last = step == FRAGMENTS - 1, .measure = probe->measure == step + 1, .drawn = probe->drawn,
		});
		if (step == FRAGMENTS - 1)
			report(cpu, probe->route, probe->ticket.token, probe->extra, b, time);
		else
			next = old + 1;
	}
	__sync_lock_test_and_set(word, next);
	return fragment;
}

// whole_probe puts a probe's tag in place of the filler, if one starts on this gated packet.
OUTLINE int whole_probe(struct cpu *cpu, const struct bearer *b, u16 tag[FRAGMENTS])
{
	u64 time;
	u32 draws;
	struct ticket ticket;
	struct route *route = draw_probe(cpu, b, &time, &draws);
	if (!route || !take_ticket(route, b->route, &ticket))
		return 0;
#pragma unroll
	for (int i = 0; i < FRAGMENTS; i++)
		tag[i] = be16(ticket.fragment[i]);
	report(cpu, b->route, ticket.token, 0, b, time);
	u64 check = check_of(b->ends.destination, (u32)ticket.fragment[1] << 16 | ticket.fragment[2]);
	await(ticket.fragment[0], (struct awaited){.token = ticket.token, .check = check, .deadline = time + config.probe_timeout, .last = true});
	return 0;
}
