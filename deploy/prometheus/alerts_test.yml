rule_files:
  - alerts.yml
evaluation_interval: 5s

tests:
  - name: a healthy monitor fires only the watchdog
    interval: 5s
    input_series:
      - {series: 'up{job="patchwatch",instance="a"}', values: 1x200}
      - {series: 'patchwatch_ready{instance="a"}', values: 0 0 1x198}
      - {series: 'patchwatch_source_ready{instance="a",source="mqtt"}', values: 0 0 1x198}
      - {series: 'patchwatch_store_ok{instance="a"}', values: 1x200}
      - {series: 'patchwatch_problems{instance="a"}', values: 0x200}
      - {series: 'patchwatch_fleet_partitions_unowned{instance="a"}', values: 0x100 4 4 4 0x96}
      - {series: 'patchwatch_alarm_active{instance="a",device="p1",kind="asystole"}', values: 0x200}
      - {series: 'patchwatch_alarm_active{instance="a",device="p1",kind="lead_off"}', values: 0x100 1 1 1 0x96}
      - {series: 'patchwatch_samples_total{instance="a",device="p1"}', values: 0+1250x200}
      - {series: 'patchwatch_samples_lost_total{instance="a",device="p1"}', values: 0+5x200}
      - {series: 'patchwatch_windows_shed_total{instance="a",device="p1"}', values: 0x200}
      - {series: 'patchwatch_analysis_errors_total{instance="a"}', values: 0x200}
      - {series: 'patchwatch_queue_dropped_total{instance="a",queue="webhook"}', values: 0x200}
      - {series: 'patchwatch_messages_rejected_total{instance="a",reason="json"}', values: 0x50 1x149}
      - {series: 'patchwatch_verdict_latency_seconds_bucket{instance="a",le="0.5"}', values: 0+1x200}
      - {series: 'patchwatch_verdict_latency_seconds_bucket{instance="a",le="+Inf"}', values: 0+1x200}
    promql_expr_test:
      - expr: count by (alertname) (count_over_time(ALERTS{alertstate="firing"}[16m]))
        eval_time: 16m
        exp_samples: [{labels: '{alertname="PatchwatchWatchdog"}', value: 1}]

  - name: an emergency fires at once, outlasts a takeover as one alert, and ends
    interval: 5s
    input_series:
      - {series: 'up{job="patchwatch",instance="a"}', values: 1x3 0x30}
      - {series: 'up{job="patchwatch",instance="b"}', values: 1x34}
      - {series: 'patchwatch_ready{instance="b"}', values: 1x34}
      - {series: 'patchwatch_alarm_active{instance="a",device="p1",kind="asystole"}', values: 0 0 1 1 stale}
      - {series: 'patchwatch_alarm_active{instance="b",device="p1",kind="asystole"}', values: _x7 1 1 0x20}
    alert_rule_test:
      - {alertname: PatchwatchRhythmEmergency, eval_time: 5s}
      - &emergency
        alertname: PatchwatchRhythmEmergency
        eval_time: 10s
        exp_alerts:
          - exp_labels: {severity: critical, scope: device, device: p1, kind: asystole}
            exp_annotations: {summary: "p1: asystole. Check the wearer now."}
      - {<<: *emergency, eval_time: 30s}
      - {<<: *emergency, eval_time: 40s}
      - {alertname: PatchwatchRhythmEmergency, eval_time: 80s}

  - name: an emergency is not resolved while the monitor is down or starting, but only by its recovery
    interval: 5s
    input_series:
      - {series: 'up{job="patchwatch",instance="a"}', values: 1x3 0x715 1x40}
      - {series: 'patchwatch_ready{instance="a"}', values: 1x3 stale _x715 0x11 1x28}
      - {series: 'patchwatch_alarm_active{instance="a",device="p1",kind="asystole"}', values: 0 0 1 1 stale _x715 0x11 1x3 0x24}
    alert_rule_test:
      - {<<: *emergency, eval_time: 1m}
      - {<<: *emergency, eval_time: 59m}
      - {<<: *emergency, eval_time: 60m50s}
      - {<<: *emergency, eval_time: 61m10s}
      - {alertname: PatchwatchRhythmEmergency, eval_time: 62m}

  - name: an emergency is held while its partition has no worker, and when the target is taken away
    interval: 5s
    input_series:
      - {series: 'up{job="patchwatch",instance="b"}', values: 1x40 stale}
      - {series: 'patchwatch_fleet_partitions_unowned{instance="b"}', values: 0x4 4x35 stale}
      - {series: 'patchwatch_alarm_active{instance="a",device="p1",kind="asystole"}', values: 0 0 1 1 stale}
    alert_rule_test:
      - {<<: *emergency, eval_time: 3m}
      - {<<: *emergency, eval_time: 10m}

  - name: the alert of a device that a working monitor has let go ends
    interval: 5s
    input_series:
      - {series: 'up{job="patchwatch",instance="a"}', values: 1x20}
      - {series: 'patchwatch_ready{instance="a"}', values: 1x20}
      - {series: 'patchwatch_alarm_active{instance="a",device="p1",kind="asystole"}', values: 0 0 1 1 stale}
    alert_rule_test:
      - {alertname: PatchwatchRhythmEmergency, eval_time: 1m}

  - name: the other alarms
    interval: 5s
    input_series:
      - {series: 'patchwatch_alarm_active{device="p1",kind="tachycardia"}', values: 1x20}
      - {series: 'patchwatch_alarm_active{device="p2",kind="poor_signal"}', values: 1x6 0x13}
      - {series: 'patchwatch_alarm_active{device="p2",kind="lead_off"}', values: 0x6 1x3 0x9}
      - {series: 'patchwatch_alarm_active{device="p2",kind="device_fault"}', values: 0x8 1x11}
      - {series: 'patchwatch_alarm_active{device="p3",kind="low_battery"}', values: 1x20}
    alert_rule_test:
      - alertname: PatchwatchHeartRate
        eval_time: 0s
        exp_alerts:
          - exp_labels: {severity: critical, scope: device, device: p1, kind: tachycardia}
            exp_annotations: {summary: "p1: tachycardia. Check the wearer."}
      - {alertname: PatchwatchWearerUnwatched, eval_time: 55s}
      - alertname: PatchwatchWearerUnwatched
        eval_time: 60s
        exp_alerts:
          - exp_labels: {severity: warning, scope: device, device: p2}
            exp_annotations: {summary: "p2: the rhythm cannot be read. Check the electrodes and the link."}
      - alertname: PatchwatchBatteryLow
        eval_time: 0s
        exp_alerts:
          - exp_labels: {severity: warning, scope: device, device: p3}
            exp_annotations: {summary: "p3: the battery is low. Charge or change the patch."}

  - name: the monitor goes down
    interval: 5s
    input_series:
      - {series: 'up{job="patchwatch",instance="a"}', values: 1 1 0x10}
    alert_rule_test:
      - {alertname: PatchwatchDown, eval_time: 20s}
      - alertname: PatchwatchDown
        eval_time: 25s
        exp_alerts:
          - exp_labels: {severity: critical, scope: monitor, job: patchwatch, instance: a}
            exp_annotations: {summary: "The monitor at a does not answer. Its wearers may be unwatched."}

  - name: the job is misnamed
    interval: 5s
    input_series:
      - {series: 'up{job="ecg",instance="a"}', values: 1x20}
    alert_rule_test:
      - alertname: PatchwatchNotScraped
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: critical, scope: monitor, job: patchwatch}
            exp_annotations: {summary: "Prometheus has no target in the job patchwatch, so no other alert can fire."}

  - name: each lasting fault fires its alert
    interval: 5s
    input_series:
      - {series: 'up{job="patchwatch",instance="a"}', values: 1x100}
      - {series: 'patchwatch_ready{instance="a"}', values: 0x100}
      - {series: 'patchwatch_source_ready{instance="a",source="mqtt"}', values: 0x100}
      - {series: 'patchwatch_store_ok{instance="a"}', values: 0x100}
      - {series: 'patchwatch_problems{instance="a"}', values: 1x100}
      - {series: 'patchwatch_fleet_partitions_unowned{instance="a"}', values: 4x100}
      - {series: 'patchwatch_samples_total{instance="a",device="p1"}', values: 0+1125x100}
      - {series: 'patchwatch_samples_lost_total{instance="a",device="p1"}', values: 0+125x100}
      - {series: 'patchwatch_windows_shed_total{instance="a",device="p1"}', values: 0+1x100}
      - {series: 'patchwatch_verdict_latency_seconds_bucket{instance="slow",le="2.5"}', values: 0x100}
      - {series: 'patchwatch_verdict_latency_seconds_bucket{instance="slow",le="+Inf"}', values: 0+1x100}
      - {series: 'patchwatch_analysis_errors_total{instance="a"}', values: 0x80 1x19}
      - {series: 'patchwatch_queue_dropped_total{instance="a",queue="webhook"}', values: 0x80 1x19}
      - {series: 'patchwatch_queue_dropped_total{instance="new",queue="store"}', values: _x80 1x19}
      - {series: 'patchwatch_messages_rejected_total{instance="a",reason="json"}', values: 0+1x100}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 8m
        exp_samples:
          - {labels: '{alertname="PatchwatchNotReady"}', value: 1}
          - {labels: '{alertname="PatchwatchSourceDown"}', value: 1}
          - {labels: '{alertname="PatchwatchStoreFailing"}', value: 1}
          - {labels: '{alertname="PatchwatchProblem"}', value: 1}
          - {labels: '{alertname="PatchwatchPartitionUnowned"}', value: 1}
          - {labels: '{alertname="PatchwatchSamplesLost"}', value: 1}
          - {labels: '{alertname="PatchwatchOverloaded"}', value: 2}
          - {labels: '{alertname="PatchwatchAnalysisErrors"}', value: 1}
          - {labels: '{alertname="PatchwatchQueueDropping"}', value: 2}
          - {labels: '{alertname="PatchwatchMessagesRejected"}', value: 1}
          - {labels: '{alertname="PatchwatchWatchdog"}', value: 1}
    alert_rule_test:
      - alertname: PatchwatchSamplesLost
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, scope: device, device: p1}
            exp_annotations: {summary: "p1: 10% of the samples never arrive. Check the link."}
