// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The prover's programs: they slide a window over each flow's IDs or flow labels,
// and report the windows and whole tags that may hold a secret. They change
// nothing, and always pass.
#include "content.h"
#include "filter.h"
#include "parse.h"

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
	struct ends ends;
	struct content content;
	u32 masked;
	u32 ifindex;
	u16 length;
	u16 vlan[2]; // outer, inner
	u8 mac[6];
	bool whole;
	bool damaged;
	u16 unused;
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

INLINE void read_link(void *ctx, bool tc, struct hit *hit)
{
	struct __sk_buff *skb = ctx;
	u16 frame[10];
	hit->ifindex = tc ? skb->ifindex : ((struct xdp_md *)ctx)->ingress_ifindex;
	if ((tc && site.bare) || !load(ctx, tc, 0, frame, sizeof(frame)))
		return;
	__builtin_memcpy(hit->mac, frame + 3, sizeof(hit->mac));
	if (is_vlan(frame[6])) {
		hit->vlan[0] = be16(frame[7]) & 0xfff;
		if (is_vlan(frame[8]))
			hit->vlan[1] = be16(frame[9]) & 0xfff;
	}
	// TC has taken the outer tag off, if the device had not.
	if (tc && skb->vlan_present) {
		hit->vlan[1] = hit->vlan[0];
		hit->vlan[0] = skb->vlan_tci & 0xfff;
	}
}

// report_hit parses the packet anew, so that other packets keep nothing for it.
INLINE int report_hit(void *ctx, bool tc, u64 secret, u32 masked, bool whole)
{
	struct cpu *cpu = at(&cpus, 0);
	if (!cpu)
		return 0;
	// Any other cycle of IDs, or a replayed tag, is reported once.
	u64 digest = (secret ^ masked) * 0x9e3779b97f4a7c15ULL;
	u64 *recent = &cpu->recent[digest >> (64 - RECENT_BITS)];
	if (*recent == digest) {
		cpu->repeats++;
		return 0;
	}
	struct packet p = {};
	struct hit *hit;
	if (!(tc ? parse_tc(ctx, &p) : parse_xdp(ctx, &p)) || !(hit = bpf_ringbuf_reserve(&events, sizeof(*hit), 0))) {
		cpu->lost_events++;
		return 0;
	}
	*recent = digest;
	cpu->hits++;
	*hit = (struct hit){
		.secret = secret,
		.time = bpf_ktime_get_ns(),
		.masked = masked,
		.ends = ends_of(&p.ip, p.v6),
		.length = bare_length(&p),
		.whole = whole,
		.damaged = !p.intact,
	};
	read_link(ctx, tc, hit);
	read_content(ctx, tc, &p, &hit->content);
	// The daemon polls. A wake-up would cost the packet an interrupt.
	bpf_ringbuf_submit(hit, BPF_RB_NO_WAKEUP);
	return 0;
}

__attribute__((noinline)) int report_xdp(struct xdp_md *ctx, u64 secret, u32 masked, u32 whole)
{
	return report_hit(ctx, false, secret, masked, whole);
}

__attribute__((noinline)) int report_tc(struct __sk_buff *skb, u64 secret, u32 masked, u32 whole)
{
	return report_hit(skb, true, secret, masked, whole);
}

// A sighting is a packet that the program follows.
struct sighting {
	void *ctx;
	bool tc;
	const union ip *ip; // in the frame, or a copy
	bool v6;
	u64 rest;
};

INLINE void report(const struct sighting *s, u64 secret, u32 masked, bool whole)
{
	s->tc ? report_tc(s->ctx, secret, masked, whole) : report_xdp(s->ctx, secret, masked, whole);
}

INLINE bool is_sampled(const struct sighting *s)
{
	u32 skip_below = control.skip_below;
	return likely(!skip_below) || flow_hash(s->ip, s->v6, s->rest, &control.sample_key) >> 32 >= skip_below;
}

INLINE void slide(const struct sighting *s)
{
	u64 flow = flow_hash(s->ip, s->v6, s->rest, &config.flow_key);
	struct bucket *bucket = at(&windows, (flow >> 32) * config.hot_buckets >> 32);
	struct cpu *cpu = at(&cpus, 0);
	if (!bucket || !cpu)
		return;

	u32 mark = (u32)flow | 1;
	u16 id = fragment_of(s->ip, s->v6);
	struct window *w = find_way(bucket, mark);
	if (unlikely(w->mark != mark) && !(w = find_spilled(cpu, bucket, flow, mark)))
		return;

	u64 secret = w->secret;
	u32 fifth = w->fifth;
	bool found = filter_has(secret);
	w->secret = secret << 16 | fifth;
	w->fifth = id;
	w->tick = control.tick;
	cpu->packets++;
	if (unlikely(found) && !is_pattern(secret))
		report(s, secret, fifth << 16 | id, false);
}

// Whole tags need no window. Their packet still gets one, as another verifier may have set its ID.
INLINE int extract_parsed(void *ctx, bool tc, const struct packet *p)
{
	struct sighting s = {ctx, tc, &p->ip, p->v6, p->rest};
	if (p->reserved || !is_sampled(&s))
		return 0;
	for (u32 i = 0; i < MAX_TAGS6 && i < p->tags; i++) {
		u64 tag[2] = {};
		if (load(ctx, tc, p->offset + p->tags_at + TAG_SIZE * i + 4, tag, TAG_SIZE - 4) && filter_has(be64(tag[0])))
			report(&s, be64(tag[0]), be32(tag[1]), true);
	}
	slide(&s);
	return 0;
}

__attribute__((noinline)) int extract_long_way(struct xdp_md *ctx)
{
	struct packet p = {};
	return parse_xdp(ctx, &p) ? extract_parsed(ctx, false, &p) : 0;
}

INLINE void extract_short_way(const struct sighting *s)
{
	if (is_sampled(s))
		slide(s);
}

__attribute__((noinline)) int extract_unusual(struct xdp_md *ctx)
{
	u16 type;
	u64 rest;
	union ip *ip = find_header(ctx, &type);
	if (!ip)
		return XDP_PASS;
	if (type == be16(ETH_P_IP) && is_plain4(ctx, &ip->v4, &rest))
		extract_short_way(&(struct sighting){.ctx = ctx, .ip = ip, .rest = rest});
	else if (type == be16(ETH_P_IPV6) && is_plain6(ctx, &ip->v6, &rest))
		extract_short_way(&(struct sighting){.ctx = ctx, .ip = ip, .v6 = true, .rest = rest});
	else
		extract_long_way(ctx);
	return XDP_PASS;
}

SEC("xdp.frags")
int extract(struct xdp_md *ctx)
{
	u64 rest;
	union ip *ip = find_usual(ctx, &rest);
	if (likely(ip))
		extract_short_way(&(struct sighting){.ctx = ctx, .ip = ip, .rest = rest});
	else
		extract_unusual(ctx);
	return XDP_PASS;
}

SEC("tc")
int extract_tc(struct __sk_buff *skb)
{
	struct packet p = {};
	if (parse_tc(skb, &p))
		extract_parsed(skb, true, &p);
	return TC_NEXT;
}
