# Deploys a job to a work pool whose workers have dualreg installed and can reach the job's files:
#   export DUALREG_JOB=/absolute/path/to/job.yaml
#   prefect work-pool create dualreg --type process
#   prefect deploy --prefect-file flows/prefect.yaml --name nightly
#   prefect worker start --pool dualreg --limit 1
# A deployment replaces any other of its name, so give each site a copy of this file with a name of its own.
name: dualreg

# The flow comes from the installed package, so there is no code to fetch.
pull:
  - prefect.deployments.steps.set_working_directory:
      directory: .

deployments:
  - name: nightly
    entrypoint: prefect_dualreg.flows.run_job
    parameters:
      job_file: "{{ $DUALREG_JOB }}"
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    # Set no concurrency limit: one that is taken when the power fails is never given back, and stops every later
    # run. A lock on the output folder keeps runs apart.
    work_pool:
      name: dualreg
