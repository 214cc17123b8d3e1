// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The verifier's program: it gives each eligible packet a random ID or the next
// fragment of a probe. It changes only ID and checksum, and always passes.
#include "cover.h"
#include "packet.h"
#include "random.h"

#define FRAGMENTS 6
// One packet in 2^GATE_BITS looks up its route, is counted there, and may start a probe.
#define GATE_BITS 4
#define DRAW_BITS (16 + GATE_BITS)
#define SLOT_BITS 14
// A packet with less may expire on the way, as traceroute's do, through no fault of the path.
#define MIN_TTL 24
#define PAD_SHARE 20
#define PAD_BURST 128 // packets

// A word of running[] is 0, LOCKED, or a flow's mark above the index of its next fragment.
#define STEP_MASK 7
#define LOCKED STEP_MASK

struct config {
	struct hash_key flow_key;
	u64 probe_timeout;
	u32 queue_depth; // a power of two
	u16 max_length;  // anything longer was merged, and will be cut up again
	u16 stamp_df_clear;
	u64 skip_below; // flows with less in the low 16 bits of their hash are left alone
};

struct cpu {
	struct generator generator;
	u64 spare; // unused draws, below a marker bit
	u64 stamped;
	u64 lost_events;
	u64 padded_until; // padding is paid for up to this time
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
	u64 gated;
	u64 fit;     // of those gated, the ones that could carry a fragment
	u64 drawn;   // of those fit, the ones chosen to start a probe
	u64 started; // of those drawn, the ones that found a slot and a ticket
	u64 starved; // of those drawn, the ones that found no ticket
	u64 finished;
};

struct probe {
	struct ticket ticket;
	u64 deadline;
	u32 route;
	u32 unused;
};

// A sent event says that a probe's last fragment has left.
struct sent {
	u64 token;
	u64 time;
	u64 flow;
	u32 source;
	u32 destination;
	u32 route;
	u32 length;
};

const volatile struct config config;
volatile u64 clock_offset; // from the kernel's clock to the daemon's
volatile u64 padding;      // if set, the nanoseconds that every stamped packet should take

PER_CPU(cpus, struct cpu);
SHARED_ARRAY(routes, struct route, 1);
SHARED_ARRAY(tickets, struct ticket, 1); // a queue of queue_depth for each route
PRIVATE_ARRAY(probes, struct probe, 1 << SLOT_BITS);
RING(events);

// Every packet reads running[], so it stands apart from the larger probes[].
struct running {
	u32 word[1 << SLOT_BITS];
};
PRIVATE_ARRAY(running, struct running, 1);

// Keeps the type in the object, for the Go bindings.
const struct sent *const sent_type SEC(".rodata.types") = 0;

// What the slow paths need to know of a packet.
struct packet {
	u64 flow;
	u32 source;
	u32 destination;
	u16 length;
	bool fit;
};

INLINE u32 slot_of(u64 flow)
{
	return flow >> (64 - SLOT_BITS);
}

INLINE u32 mark_of(u64 flow)
{
	return (u32)(flow >> 16) | STEP_MASK;
}

INLINE u64 now(void)
{
	return bpf_ktime_get_ns() + clock_offset;
}

// draw returns DRAW_BITS random bits, in its low bits. One hash serves three packets.
INLINE u32 draw(struct cpu *cpu)
{
	u64 bits = cpu->spare;
	if (bits <= 1)
		bits = next_random(&cpu->generator) >> (64 - 3 * DRAW_BITS) | 1ULL << 3 * DRAW_BITS;
	cpu->spare = bits >> DRAW_BITS;
	return bits;
}

INLINE bool is_eligible(const struct ipv4 *ip)
{
	return !id_is_reserved(ip) && (ip->fragment & be16(IP_DF) || config.stamp_df_clear);
}

// is_fit reports whether an honest path would deliver the packet as it is.
INLINE bool is_fit(struct xdp_md *ctx, const struct ipv4 *ip)
{
	if (ip->ttl < MIN_TTL || be16(ip->length) > config.max_length)
		return false;
	const u32 *words = (void *)ip;
	u32 count = header_length(ip) / 4;
	u64 sum = (u64)words[0] + words[1] + words[2] + words[3] + words[4];
	void *end = (void *)(long)ctx->data_end;
	for (u32 i = 5; i < count; i++) {
		const u32 *word = words + i;
		OPAQUE(word);
		if ((void *)(word + 1) > end)
			return false;
		sum += *word;
	}
	return sum % 0xffff == 0;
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
		if (__sync_val_compare_and_swap(&route->head, head, head + 1) == head)
			return true;
	}
	__sync_fetch_and_add(&route->starved, 1);
	return false;
}

// start_probe counts a gated packet on its route. It returns a probe's first
// fragment, or -1 if none starts here.
static __attribute__((noinline)) int start_probe(struct cpu *cpu, u32 *word, const struct packet *p)
{
	u32 id = route_of(be32(p->destination));
	struct route *route = at(&routes, id);
	if (!id || !route)
		return -1;
	__sync_fetch_and_add(&route->gated, 1);
	if (!p->fit)
		return -1;
	__sync_fetch_and_add(&route->fit, 1);

	u32 old = READ_ONCE(*word);
	if (next_random(&cpu->generator) >> 33 >= READ_ONCE(route->threshold))
		return -1;
	__sync_fetch_and_add(&route->drawn, 1);

	struct probe *probe = at(&probes, slot_of(p->flow));
	u64 time = now();
	if (!probe || old == LOCKED || (old && time <= probe->deadline))
		return -1;
	if (__sync_val_compare_and_swap(word, old, LOCKED) != old)
		return -1;
	int fragment = -1;
	u32 next = 0;
	if (take_ticket(route, id, &probe->ticket)) {
		probe->deadline = time + config.probe_timeout;
		probe->route = id;
		fragment = probe->ticket.fragment[0];
		next = (mark_of(p->flow) & ~STEP_MASK) | 1;
		__sync_fetch_and_add(&route->started, 1);
	}
	__sync_lock_test_and_set(word, next);
	return fragment;
}

INLINE void report(struct cpu *cpu, const struct probe *probe, const struct packet *p, u64 time)
{
	struct route *route = at(&routes, probe->route);
	if (route)
		__sync_fetch_and_add(&route->finished, 1);
	struct sent *event = bpf_ringbuf_reserve(&events, sizeof(*event), 0);
	if (!event) {
		cpu->lost_events++;
		return;
	}
	*event = (struct sent){
		.token = probe->ticket.token,
		.time = time,
		.flow = p->flow,
		.source = be32(p->source),
		.destination = be32(p->destination),
		.route = probe->route,
		.length = p->length,
	};
	// The daemon polls. A wake-up would cost the packet an interrupt.
	bpf_ringbuf_submit(event, BPF_RB_NO_WAKEUP);
}

// continue_probe returns the next fragment of the probe that runs on this flow,
// or -1. A probe that is late, or meets an unfit packet, is abandoned.
static __attribute__((noinline)) int continue_probe(struct cpu *cpu, u32 *word, const struct packet *p)
{
	struct probe *probe = at(&probes, slot_of(p->flow));
	u32 old = READ_ONCE(*word);
	u64 step = old & STEP_MASK;
	OPAQUE(step);
	if (!probe || (old | STEP_MASK) != mark_of(p->flow) || step == 0 || step >= FRAGMENTS)
		return -1;
	if (__sync_val_compare_and_swap(word, old, LOCKED) != old)
		return -1;

	int fragment = -1;
	u32 next = 0;
	u64 time = now();
	if (p->fit && time <= probe->deadline) {
		fragment = probe->ticket.fragment[step];
		if (step == FRAGMENTS - 1)
			report(cpu, probe, p, time);
		else
			next = old + 1;
	}
	__sync_lock_test_and_set(word, next);
	return fragment;
}

// pad makes a packet take as long as any other. A probe's fragments take longer
// than filler, and on a quiet link the next hop can see that. Whatever the
// traffic does, padding gets no more than one part in PAD_SHARE of a CPU.
static __attribute__((noinline)) int pad(struct cpu *cpu, u64 start, u64 length)
{
	u64 paid = cpu->padded_until > start ? cpu->padded_until : start;
	if (paid - start > PAD_BURST * PAD_SHARE * length)
		return 0;
	cpu->padded_until = paid + PAD_SHARE * length;
	for (int i = 0; i < 256 && bpf_ktime_get_ns() - start < length; i++)
		;
	return 0;
}

SEC("xdp.frags")
int stamp(struct xdp_md *ctx)
{
	struct ipv4 *ip = find_ipv4(ctx);
	if (!ip || !is_covered(be32(ip->destination)))
		return XDP_PASS;
	struct cpu *cpu = at(&cpus, 0);
	struct running *table = at(&running, 0);
	if (!cpu || !table)
		return XDP_PASS;

	u64 pad_to = padding, start = unlikely(pad_to) ? bpf_ktime_get_ns() : 0;
	u32 bits = draw(cpu);
	u16 id = bits;
	bool gated = !(bits >> 16 & ((1 << GATE_BITS) - 1));
	u64 flow = flow_hash(ip, flow_rest(ctx, ip), &config.flow_key);
	bool eligible = is_eligible(ip) && (u16)flow >= config.skip_below;
	u32 *word = &table->word[slot_of(flow)];
	bool in_probe = (READ_ONCE(*word) | STEP_MASK) == mark_of(flow) && eligible;

	if (unlikely(gated || in_probe)) {
		struct packet p = {flow, ip->source, ip->destination, be16(ip->length), eligible && is_fit(ctx, ip)};
		// Starting comes first: it finds this flow's slot taken if a probe is running.
		int fragment = gated ? start_probe(cpu, word, &p) : -1;
		if (fragment < 0 && in_probe)
			fragment = continue_probe(cpu, word, &p);
		if (fragment >= 0)
			id = be16(fragment);
	}
	if (likely(eligible)) {
		set_id(ip, id);
		cpu->stamped++;
	}
	if (unlikely(pad_to))
		pad(cpu, start, pad_to);
	return XDP_PASS;
}
