# Save as .github/workflows/drill.yml, and set the repository variable PICKET_REPOSITORY to the URL
# that you install Picket from.
name: failover drill
on: [push, pull_request]

jobs:
  drill:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4

      - name: Install Picket
        env:
          PICKET_REPOSITORY: ${{ vars.PICKET_REPOSITORY }}
        run: |
          rustup update stable
          cargo install --locked --git "$PICKET_REPOSITORY" picket

      # To drill Redis, install it and add: --server redis-server --sentinel redis-sentinel
      # To run your own tests during the faults, add: --exec ./run-tests.sh
      - name: Drill
        run: >
          picket drill master-crash switchover
          --expect max_outage=10s
          --logs drill/logs --html drill/report.html --junit drill/junit.xml

      - name: Keep the report and logs
        if: always()
        uses: actions/upload-artifact@v4
        with:
          name: drill
          path: drill/
