// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The prover's program: it slides a window over each flow's IDs and reports the
// windows that may hold a secret. It changes nothing, and always passes.
#include "filter.h"
#include "packet.h"

#define WAYS 4
#define RECENT_BITS 8
// A window idle for longer than this, in ticks of 100 ms, holds no probe worth saving.
#define LIVE_TICKS 10

// A window is a flow's last five IDs. With the next one they make a tag.
struct window {
	u64 secret; // the oldest four
	u16 fifth;
	u16 tick;
	u32 mark; // tells the flow from others in its bucket
};

// A bucket is one cache line. CPUs share buckets without a lock: each flow
// writes only its own window, and a lost race costs at most one probe.
struct bucket {
	struct window way[WAYS];
};

// The table is a hot part, small enough to stay in cache, and a larger spill part
// for the flows that find their hot bucket full.
struct config {
	struct hash_key flow_key;
	u64 hot_buckets;
	u64 spill_buckets;
};

// What the daemon changes while the program runs.
struct control {
	struct hash_key sample_key;
	u32 skip_below; // flows whose sample hash is below this are ignored
	u32 tick;
};

struct cpu {
	u64 packets;
	u64 collisions;
	u64 hits;
	u64 repeats;
	u64 lost_events;
	u64 recent[1 << RECENT_BITS];
};

struct hit {
	u64 secret;
	u64 time;
	u32 masked;
	u32 source;
	u32 destination;
	u32 ifindex;
	u16 length;
	u16 vlan[2]; // outer, inner
	u8 mac[6];
	u32 unused;
};

const volatile struct config config;
// The section is named so that a program loaded for a new filter can share it.
volatile struct control control SEC(".data.control");

PER_CPU(cpus, struct cpu);
// Mappable only because that aligns the buckets to cache lines.
SHARED_ARRAY(windows, struct bucket, 1);
RING(events);

// Keeps the type in the object, for the Go bindings.
const struct hit *const hit_type SEC(".rodata.types") = 0;

// same returns 1 if a equals b. A branch here would be mispredicted half the time.
INLINE u64 same(u32 a, u32 b)
{
	u64 difference = a ^ b;
	OPAQUE(difference);
	difference -= 1;
	OPAQUE(difference);
	return difference >> 63;
}

INLINE struct window *find_way(struct bucket *bucket, u32 mark)
{
	u64 way = same(bucket->way[1].mark, mark) | same(bucket->way[2].mark, mark) * 2 | same(bucket->way[3].mark, mark) * 3;
	OPAQUE(way);
	return &bucket->way[way % WAYS];
}

// idlest keeps in *oldest the window that has been idle longest, and returns its age.
INLINE u32 idlest(struct bucket *bucket, struct window **oldest, u32 age)
{
	u16 tick = control.tick;
#pragma unroll
	for (int i = 0; i < WAYS; i++) {
		struct window *w = &bucket->way[i];
		u32 idle = w->mark ? (u16)(tick - w->tick) : 1 << 16;
		if (idle > age)
			*oldest = w, age = idle;
	}
	return age;
}

// find_spilled returns the window of a flow that has none in its hot bucket: the
// one in its spill bucket, or else an empty one in place of the idlest.
INLINE struct window *find_spilled(struct cpu *cpu, struct bucket *hot, u64 flow, u32 mark)
{
	struct bucket *spill = at(&windows, config.hot_buckets + ((u64)(u32)(flow >> 16) * config.spill_buckets >> 32));
	if (!spill)
		return 0;
	struct window *w = find_way(spill, mark);
	if (w->mark == mark)
		return w;

	w = hot->way;
	u32 age = idlest(hot, &w, 0);
	if (age <= LIVE_TICKS && idlest(spill, &w, age) <= LIVE_TICKS)
		cpu->collisions++;
	*w = (struct window){.mark = mark};
	return w;
}

// is_pattern recognizes constant and counting IDs, which untagged traffic has.
// Were one such window a false positive, whole flows would hit the ring.
INLINE bool is_pattern(u64 s)
{
	u16 step = (s >> 48) - (s >> 32);
	return (u16)((s >> 32) - (s >> 16)) == step && (u16)((s >> 16) - s) == step;
}

INLINE void read_link(struct xdp_md *ctx, struct hit *hit)
{
	const u16 *frame = (void *)(long)ctx->data;
	if ((void *)(frame + 10) > (void *)(long)ctx->data_end)
		return;
	__builtin_memcpy(hit->mac, frame + 3, sizeof(hit->mac));
	if (is_vlan(frame[6])) {
		hit->vlan[0] = be16(frame[7]) & 0xfff;
		if (is_vlan(frame[8]))
			hit->vlan[1] = be16(frame[9]) & 0xfff;
	}
}

INLINE void report(struct xdp_md *ctx, struct cpu *cpu, const struct ipv4 *ip, u64 secret, u32 masked)
{
	// Any other cycle of IDs, or a replayed tag, is reported once.
	u64 digest = (secret ^ masked) * 0x9e3779b97f4a7c15ULL;
	u64 *recent = &cpu->recent[digest >> (64 - RECENT_BITS)];
	if (*recent == digest) {
		cpu->repeats++;
		return;
	}
	struct hit *hit = bpf_ringbuf_reserve(&events, sizeof(*hit), 0);
	if (!hit) {
		cpu->lost_events++;
		return;
	}
	*recent = digest;
	cpu->hits++;
	*hit = (struct hit){
		.secret = secret,
		.time = bpf_ktime_get_ns(),
		.masked = masked,
		.source = be32(ip->source),
		.destination = be32(ip->destination),
		.ifindex = ctx->ingress_ifindex,
		.length = be16(ip->length),
	};
	read_link(ctx, hit);
	// The daemon polls. A wake-up would cost the packet an interrupt.
	bpf_ringbuf_submit(hit, BPF_RB_NO_WAKEUP);
}

SEC("xdp.frags")
int extract(struct xdp_md *ctx)
{
	u64 rest;
	const struct ipv4 *ip = find_flow(ctx, &rest);
	if (!ip)
		return XDP_PASS;
	u32 skip_below = control.skip_below;
	if (unlikely(skip_below) && flow_hash(ip, rest, &control.sample_key) >> 32 < skip_below)
		return XDP_PASS;

	u64 flow = flow_hash(ip, rest, &config.flow_key);
	struct bucket *bucket = at(&windows, (flow >> 32) * config.hot_buckets >> 32);
	struct cpu *cpu = at(&cpus, 0);
	if (!bucket || !cpu)
		return XDP_PASS;

	u32 mark = (u32)flow | 1;
	u16 id = be16(ip->id);
	struct window *w = find_way(bucket, mark);
	if (unlikely(w->mark != mark) && !(w = find_spilled(cpu, bucket, flow, mark)))
		return XDP_PASS;

	u64 secret = w->secret;
	u32 fifth = w->fifth;
	bool found = filter_has(secret);
	w->secret = secret << 16 | fifth;
	w->fifth = id;
	w->tick = control.tick;
	cpu->packets++;
	if (unlikely(found) && !is_pattern(secret))
		report(ctx, cpu, ip, secret, fifth << 16 | id);
	return XDP_PASS;
}
