apiVersion: 1
providers:
  - name: feederscope
    folder: feederscope
    type: file
    options:
      path: /var/lib/grafana/dashboards/feederscope
