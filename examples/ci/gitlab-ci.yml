# Add to .gitlab-ci.yml, and set the CI/CD variable PICKET_REPOSITORY to the URL that you install
# Picket from.
failover-drill:
  image: rust:1
  timeout: 30 minutes
  script:
    - cargo install --locked --git "$PICKET_REPOSITORY" picket
    # To drill Redis, install it and add: --server redis-server --sentinel redis-sentinel
    # To run your own tests during the faults, add: --exec ./run-tests.sh
    - >
      picket drill master-crash switchover
      --expect max_outage=10s
      --logs drill/logs --html drill/report.html --junit drill/junit.xml
  artifacts:
    when: always
    paths: [drill/]
    reports:
      junit: drill/junit.xml
