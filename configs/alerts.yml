# Alert rules for Prometheus: name this file under `rule_files`. MaydayDown expects the job "mayday".
groups:
  - name: mayday
    rules:
      - alert: MaydayDown
        expr: up{job="mayday"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Mayday at {{ $labels.instance }} cannot be scraped"

      - alert: MaydayNoEcscf
        expr: sum by (job, instance) (mayday_peer_up{role="ecscf"} * mayday_peer_enabled) == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no E-CSCF that is both up and enabled"

      - alert: MaydayEmergencyCallsFailing
        expr: increase(mayday_emergency_calls_total{outcome=~"failed|redirected"}[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "Emergency calls through {{ $labels.instance }} were not connected; see `mayday ctl emergencies`"

      - alert: MaydayEmergencyRequestsShed
        expr: sum by (job, instance) (increase(mayday_requests_total{priority="emergency",outcome="shed"}[5m])) > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is shedding emergency requests"

      - alert: MaydayEmergencyLaneDrops
        expr: increase(mayday_kernel_drops_total{lane="emergency"}[5m]) > 0
        labels:
          severity: critical
        annotations:
          summary: "The kernel of {{ $labels.instance }} is dropping packets of the emergency lane"

      - alert: MaydayEmergencyRecordsLost
        expr: increase(mayday_emergency_records_lost_total[1h]) > 0 or mayday_emergency_records_failing == 1
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} could not write records of emergency calls"

      - alert: MaydayNoRegistrar
        expr: sum by (job, instance) (mayday_peer_up{role="registrar"}) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "Every registrar of {{ $labels.instance }} is down"

      - alert: MaydayEmergencySetupSlow
        expr: histogram_quantile(0.95, rate(mayday_emergency_setup_seconds_bucket[10m])) > 5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "Emergency calls through {{ $labels.instance }} take over 5 s to ring"

      - alert: MaydayPeerDown
        expr: mayday_peer_up == 0 and mayday_peer_enabled == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} finds {{ $labels.role }} {{ $labels.address }} down"

      - alert: MaydayRxFailing
        expr: rate(mayday_rx_failures_total[5m]) > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Rx requests of {{ $labels.instance }} are {{ $labels.reason }}"

      - alert: MaydayShedding
        expr: sum by (job, instance) (rate(mayday_requests_total{outcome="shed"}[5m]) or rate(mayday_kernel_drops_total[5m])) > 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is shedding requests"

      - alert: MaydayTableFilling
        expr: mayday_table_entries / mayday_table_limit_entries > 0.85
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The table of {{ $labels.table }} at {{ $labels.instance }} is over 85% full"

      - alert: MaydayTransactionMemoryFilling
        expr: mayday_transaction_memory_bytes / mayday_transaction_memory_limit_bytes > 0.85
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is near limits.transaction_memory"

      - alert: MaydayStateLagging
        expr: mayday_state_lag_seconds > 5
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "The stored state of {{ $labels.instance }} is stale; a crash now would cut handsets off"

      - alert: MaydayStateFenced
        expr: mayday_state_holder == 0 and mayday_state_standby == 0 and mayday_state_store_up == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has the service address, but another node holds its state"

      - alert: MaydayStateDamaged
        expr: mayday_state_set_aside_total > 0 or mayday_state_unreadable_total > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} found its state damaged, so handsets are cut off until they register again"

      - alert: MaydayReloadFailed
        expr: mayday_config_last_reload_successful == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refused its configuration file; `mayday ctl reload` says why"

      - alert: MaydayLeftDraining
        expr: mayday_phase{phase="draining"} == 1
        for: 2h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} still refuses new registrations; `mayday ctl resume` ends that"

      - alert: MaydayFault
        expr: increase(mayday_refusals_total{reason="panicked"}[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "A fault in Mayday cost {{ $labels.instance }} a message; its log says where"
