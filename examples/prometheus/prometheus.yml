# Each server needs `http-port 9379`, and each sentinel `http-port 29379`.
global:
  scrape_interval: 10s
  evaluation_interval: 10s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: picket-server
    static_configs:
      - targets: ["10.0.0.1:9379", "10.0.0.2:9379", "10.0.0.3:9379"]
  - job_name: picket-sentinel
    static_configs:
      - targets: ["10.0.0.1:29379", "10.0.0.2:29379", "10.0.0.3:29379"]
