# Example alerting rules for a wall of members. In prometheus.yml:
#
#   rule_files: [prometheus-rules.yml]
#   scrape_configs:
#     - job_name: dazibao
#       static_configs: [{ targets: ["127.0.0.1:8080"] }]
#
# Scraping `dazibao web` on one member covers the whole wall. With several, a member still raises
# one alert, and only if none of them sees it up.
groups:
  - name: dazibao
    rules:
      # A node that is cut off sees everybody go down. It counts as alone from 70 s later, and the
      # wait must outlast that and the 60 s here, which allow for a node that visits a full hub.
      - alert: DazibaoMemberDown
        expr: |
          max by (job, name, id) (
            dazibao_member_up unless on (job, instance) dazibao_alone_seconds > 60
          ) == 0
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.name }} is down"

      - alert: DazibaoAlone
        expr: dazibao_alone_seconds > 60
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has no neighbour, and cannot tell who is up"

      - alert: DazibaoNotAnswering
        expr: dazibao_up == 0 or up{job="dazibao"} == 0
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "The node or the web server at {{ $labels.instance }} does not answer"

      # Any key will do. A member that is down keeps its last values, so they are left out here.
      - alert: DazibaoDiskFull
        expr: |
          max by (job, name, id) (
            dazibao_member_value{key="disk"} unless ignoring (key) dazibao_member_up == 0
          ) > 90
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The disk of {{ $labels.name }} is {{ $value }}% full"

      - alert: DazibaoMembersOmitted
        expr: dazibao_omitted_members > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has more members or values than it exports"
