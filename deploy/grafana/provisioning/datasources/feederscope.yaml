# Grafana fills these in from its environment. INFLUXDB_TOKEN is an API token for InfluxDB 2,
# or user:password for InfluxDB 1.8 and later; it may be empty where no login is needed.
apiVersion: 1
datasources:
  - name: feederscope
    uid: feederscope
    type: influxdb
    access: proxy
    url: $INFLUXDB_URL
    jsonData:
      dbName: $INFLUXDB_DATABASE
      httpMode: POST
      httpHeaderName1: Authorization
      timeInterval: 1s
    secureJsonData:
      httpHeaderValue1: Token $INFLUXDB_TOKEN
