# Deploys a job to a work pool whose workers have dualreg installed and can reach the job's files:
#   export DUALREG_JOB=/absolute/path/to/job.yaml
#   prefect work-pool create dualreg --type process
#   prefect deploy --prefect-file flows/prefect.yaml --name nightly
#   prefect worker start --pool dualreg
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
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW
    work_pool:
      name: dualreg
