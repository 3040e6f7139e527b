# promtool test rules deploy/prometheus/alerts_test.yml
#
# The monitor has already confirmed an alarm, so the rules for alarms add no delay. Device alerts drop
# the `instance` label: a device that moves to another worker of a fleet keeps its alert.
groups:
  - name: patchwatch-devices
    rules:
      # Present while some wearers are unwatched, and for 30 s after.
      - record: patchwatch:blind
        expr: |
          count(
            min_over_time(up{job="patchwatch"}[30s]) == 0
              or absent(up{job="patchwatch"})
              or min_over_time(patchwatch_ready[30s]) == 0
              or max_over_time(patchwatch_fleet_partitions_unowned[30s]) > 0
          )

      # The look-back holds an alarm through a missed scrape or a takeover. The second half holds it for
      # as long as no working monitor reports on the wearer: nobody is better for their monitor dying.
      - record: patchwatch:alarm_held
        expr: |
          max by (device, kind) (max_over_time(patchwatch_alarm_active[30s]) == 1)
            or (
              (patchwatch:alarm_held and on () patchwatch:blind)
                unless on (device, kind) (patchwatch_alarm_active and on (instance) patchwatch_ready == 1)
            )

      - alert: PatchwatchRhythmEmergency
        expr: patchwatch:alarm_held{kind=~"asystole|ventricular_rhythm"}
        labels: {severity: critical, scope: device}
        annotations:
          summary: "{{ $labels.device }}: {{ $labels.kind }}. Check the wearer now."

      - alert: PatchwatchWearerDown
        expr: patchwatch:alarm_held{kind=~"fall|motionless"}
        labels: {severity: critical, scope: device}
        annotations:
          summary: "{{ $labels.device }}: {{ $labels.kind }}. Check the wearer now."

      - alert: PatchwatchHeartRate
        expr: patchwatch:alarm_held{kind=~"bradycardia|tachycardia|ventricular_run"}
        labels: {severity: critical, scope: device}
        annotations:
          summary: "{{ $labels.device }}: {{ $labels.kind }}. Check the wearer."

      - alert: PatchwatchWearerUnwatched
        expr: max by (device) (patchwatch:alarm_held{kind=~"device_fault|lead_off|no_data|poor_signal"})
        # With the look-back, a fault must last about half a minute.
        for: 1m
        labels: {severity: warning, scope: device}
        annotations:
          summary: "{{ $labels.device }}: the rhythm cannot be read. Check the electrodes and the link."

      - alert: PatchwatchBatteryLow
        expr: max by (device) (patchwatch:alarm_held{kind="low_battery"})
        labels: {severity: warning, scope: device}
        annotations:
          summary: "{{ $labels.device }}: the battery is low. Charge or change the patch."

      - alert: PatchwatchAtrialFibrillation
        expr: max by (device) (patchwatch:alarm_held{kind="atrial_fibrillation"})
        labels: {severity: info, scope: device}
        annotations:
          summary: "{{ $labels.device }}: the rhythm looks like atrial fibrillation. Have the ECG read."

      - alert: PatchwatchSamplesLost
        expr: |
          sum by (device) (rate(patchwatch_samples_lost_total[5m]))
            / (sum by (device) (rate(patchwatch_samples_lost_total[5m])) + sum by (device) (rate(patchwatch_samples_total[5m])))
            > 0.02
            unless on (device) max_over_time(patchwatch_on_break[5m]) == 1
        for: 5m
        labels: {severity: warning, scope: device}
        annotations:
          summary: "{{ $labels.device }}: {{ $value | humanizePercentage }} of the samples never arrive. Check the link."

  - name: patchwatch-monitor
    rules:
      - alert: PatchwatchDown
        expr: up{job="patchwatch"} == 0
        for: 15s
        labels: {severity: critical, scope: monitor}
        annotations:
          summary: "The monitor at {{ $labels.instance }} does not answer. Its wearers may be unwatched."

      - alert: PatchwatchNotScraped
        expr: absent(up{job="patchwatch"})
        for: 1m
        labels: {severity: critical, scope: monitor}
        annotations:
          summary: "Prometheus has no target in the job patchwatch, so no other alert can fire."

      - alert: PatchwatchNotReady
        expr: patchwatch_ready == 0
        for: 30s
        labels: {severity: critical, scope: monitor}
        annotations:
          summary: "The monitor at {{ $labels.instance }} cannot take data. Its dashboard and log say why."

      - alert: PatchwatchSourceDown
        expr: patchwatch_source_ready == 0
        for: 30s
        labels: {severity: critical, scope: monitor}
        annotations:
          summary: "The monitor at {{ $labels.instance }} has lost its source {{ $labels.source }}."

      - alert: PatchwatchStoreFailing
        expr: patchwatch_store_ok == 0
        for: 15s
        labels: {severity: critical, scope: monitor}
        annotations:
          summary: "The monitor at {{ $labels.instance }} cannot store ECG. Check its disk."

      - alert: PatchwatchPartitionUnowned
        expr: min(patchwatch_fleet_partitions_unowned) > 0
        for: 30s
        labels: {severity: critical, scope: monitor}
        annotations:
          summary: "{{ $value }} partitions of the fleet have no worker. Their wearers are unwatched."

      - alert: PatchwatchProblem
        expr: patchwatch_problems > 0
        for: 1m
        labels: {severity: warning, scope: monitor}
        annotations:
          summary: "The monitor at {{ $labels.instance }} reports a fault. Its dashboard names it."

      - alert: PatchwatchOverloaded
        expr: |
          sum by (instance) (increase(patchwatch_windows_shed_total[2m])) > 0
            or histogram_quantile(0.99, sum by (instance, le) (rate(patchwatch_verdict_latency_seconds_bucket[2m]))) > 2
        for: 3m
        labels: {severity: warning, scope: monitor}
        annotations:
          summary: "The monitor at {{ $labels.instance }} cannot keep up. Give it more CPU or fewer devices."

      - alert: PatchwatchAnalysisErrors
        expr: increase(patchwatch_analysis_errors_total[5m]) > 0
        labels: {severity: warning, scope: monitor}
        annotations:
          summary: "An analysis failed on {{ $labels.instance }}. The log names the device."

      - alert: PatchwatchQueueDropping
        # The second half catches the first drop, at which a queue's series may only begin.
        expr: |
          increase(patchwatch_queue_dropped_total[5m]) > 0
            or (patchwatch_queue_dropped_total > 0 unless last_over_time(patchwatch_queue_dropped_total[1h] offset 5m))
        labels: {severity: warning, scope: monitor}
        annotations:
          summary: "The monitor at {{ $labels.instance }} dropped items from its {{ $labels.queue }} queue."

      - alert: PatchwatchMessagesRejected
        expr: rate(patchwatch_messages_rejected_total[2m]) > 0
        for: 5m
        labels: {severity: warning, scope: monitor}
        annotations:
          summary: "The monitor at {{ $labels.instance }} keeps rejecting messages ({{ $labels.reason }})."

      - alert: PatchwatchWatchdog
        expr: vector(1)
        labels: {severity: none, scope: watchdog}
        annotations:
          summary: "Always firing. Its silence means that Prometheus or Alertmanager is down."
