# Prometheus alert rules. They expect the gateways in a scrape job named "nat64".
groups:
  - name: nat64
    rules:
      - alert: Nat64Unreachable
        expr: up{job="nat64"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gives no metrics"
          description: Without its daemon the kernel goes on translating, but DNS64 is silent and nothing expires.
      - alert: Nat64NotTranslating
        expr: nat64_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not translate"
          description: Run `nat64 doctor` there.
      - alert: Nat64RefusesFlows
        expr: rate(nat64_drops_total{reason=~"no_port|table_full|subscriber_limit"}[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses new flows ({{ $labels.reason }})"
          description: Add pool addresses for no_port, raise sessions.max for table_full, and subscribers.max for subscriber_limit.
      - alert: Nat64TableFilling
        expr: nat64_session_table_used / nat64_session_table_size > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The session table of {{ $labels.instance }} is {{ $value | humanizePercentage }} full"
          description: Raise sessions.max, and restart.
      - alert: Nat64PoolFilling
        expr: nat64_pool_fullest_address_ratio > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A pool address of {{ $labels.instance }} has {{ $value | humanizePercentage }} of its {{ $labels.protocol }} ports bound"
          description: Add addresses or ports to the pool, and reload.
      - alert: Nat64PortBlocksFilling
        expr: nat64_port_blocks_used / nat64_port_blocks > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the port blocks of {{ $labels.instance }} are taken"
          description: Add addresses to the pool and reload, or make subscribers.port_block smaller and restart.
      - alert: Nat64ClientAtQuota
        expr: rate(nat64_drops_total{reason="quota"}[5m]) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "A client of {{ $labels.instance }} is at its quota"
          description: Find it with `nat64 top`, or raise subscribers.max_sessions.
      - alert: Nat64DaemonOverloaded
        expr: rate(nat64_drops_total{reason="daemon_queue"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} drops fragments and ICMP errors"
          description: Find their source with `nat64 trace`, or raise gateway.lowest_ipv6_mtu.
      - alert: Nat64LeftDrained
        expr: nat64_drained == 1
        for: 4h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has been drained for four hours"
          description: Run `nat64 drain --undo` there once the work is done.
      - alert: Nat64BrokerUnreachable
        expr: nat64_cluster_broker_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} reaches no NATS server"
          description: Its new connections would not outlast it. `nat64 status` says why.
      - alert: Nat64CopyNotWhole
        expr: nat64_cluster_peer_whole == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lacks sessions of {{ $labels.peer }}"
          description: The peer is down, or its rows are refused. Run `nat64 doctor` on both.
      - alert: Nat64CopyLags
        expr: nat64_cluster_peer_lag_seconds > 2 and nat64_cluster_peer_up == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanizeDuration }} behind {{ $labels.peer }}"
          description: Connections younger than that would not outlast the peer. Check the load on both, and on NATS.
      - alert: Nat64MembersDiffer
        expr: nat64_cluster_mismatches > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} hears a gateway with another configuration, or with its own name"
          description: Two gateways may hand out the same ports. `nat64 status` says what differs.
      - alert: Nat64NoDnsUpstream
        expr: max without (upstream) (nat64_dns_upstream_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No DNS upstream answers {{ $labels.instance }}"
          description: Run `nat64 doctor` there.
      - alert: Nat64DnsFailing
        expr: >-
          sum without (outcome) (rate(nat64_dns_queries_total{outcome=~"bogus|failed"}[5m]))
          / sum without (outcome) (rate(nat64_dns_queries_total[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the DNS queries to {{ $labels.instance }} fail"
          description: Check its clock and its upstreams with `nat64 doctor`.
      - alert: Nat64NotAdvertising
        expr: nat64_ra_advertising == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} sends no router advertisements on {{ $labels.interface }}"
          description: "`nat64 status` says why."
      - alert: Nat64LogLosesRecords
        expr: increase(nat64_log_lost_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The log of {{ $labels.instance }} has lost records ({{ $labels.stage }})"
          description: "`nat64 who` cannot answer for that time. Check the disk and the collectors."
      - alert: Nat64LogSinkDown
        expr: nat64_log_sink_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its log to {{ $labels.sink }}"
          description: Records wait in a queue, and are lost once that is full.
