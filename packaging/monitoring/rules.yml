# Prometheus alert rules for routeproof. They expect the scrape jobs to be named
# routeproof-verifier, routeproof-prover and routeproof-portal.
#
# The first group repeats the verifier's own alerts, without their details. Leave
# it out where verifiers send to Alertmanager themselves.
groups:
  - name: routeproof-verdicts
    rules:
      - alert: RouteproofRouteFaults
        expr: routeproof_verifier_alerts{kind="route_fault"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: traffic is lost, or leaves its advertised path"
          description: Run "routeproof status" there for the prefixes and the suspects.
      - alert: RouteproofProverUnreachable
        expr: routeproof_verifier_alerts{kind="prover_unreachable"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }}: a prover's site is dead, or the path to it is blocked"
          description: Run "routeproof status" there for the prover.
      - alert: RouteproofPacketLoss
        expr: routeproof_verifier_alerts{kind="packet_loss"} > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: a link on the path loses packets"
          description: Run "routeproof status" there for the link and the share.
      - alert: RouteproofRouteDegraded
        expr: routeproof_verifier_alerts{kind="route_degraded"} > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }}: less of a route's traffic is confirmed than should be"
          description: Run "routeproof status" there for the route and the share.
      - alert: RouteproofBlind
        expr: routeproof_verifier_alerts{kind!~"route_fault|prover_unreachable|packet_loss|route_degraded|promise_broken|route_unbacked"} > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot verify some routes ({{ $labels.kind }})"
          description: Run "routeproof status" there for the reason.
  - name: routeproof-health
    rules:
      - alert: RouteproofDown
        expr: up{job=~"routeproof-.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} on {{ $labels.instance }} does not answer"
      - alert: RouteproofNotReady
        expr: routeproof_verifier_ready == 0 or routeproof_prover_ready == 0 or routeproof_portal_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} on {{ $labels.instance }} cannot do its job; its /readyz says why"
      - alert: RouteproofNoticesStuck
        expr: routeproof_verifier_notices_queued > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot deliver alerts to {{ $labels.output }}"
      - alert: RouteproofWindowTableFull
        expr: routeproof_prover_collision_loss_ratio > 0.005
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has too many flows; raise flow_windows"
      - alert: RouteproofProverOverloaded
        expr: rate(routeproof_prover_ring_overflows_total[5m]) > 0 or rate(routeproof_prover_replies_total{result="shed"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sheds probes; give the prover more CPU"
      - alert: RouteproofNoProverOnline
        expr: routeproof_portal_provers_online == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "No prover calls the portal on {{ $labels.instance }}"
      - alert: RouteproofCertificateExpires
        expr: routeproof_portal_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The portal's certificate on {{ $labels.instance }} expires within two weeks"
