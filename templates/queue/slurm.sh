#!/bin/bash -l
#SBATCH --job-name=$${job_name}
#SBATCH --nodes=1
#SBATCH --ntasks=$${ranks}
#SBATCH --cpus-per-task=$${cores_per_rank}
#SBATCH --time=$${walltime}
#SBATCH --mem=$${memory_MB}M
#SBATCH --partition=$${queue}
#SBATCH --account=$${account}
#SBATCH --output="$${log_folder}/$${job_name}-%j.log"
$${directives}

$${pre_rocket}
$${rocket_launch}
