# Paths are relative to this file.
schema_version: 1
name: site-a
scans: incoming/*.laz
output: registered
reference: incoming/station_1.laz
hold_delivered: true
schedule: {cron: "0 2 * * *", timezone: Europe/Zurich}
runner: threads
