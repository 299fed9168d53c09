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

$${search_paths}
export OMP_NUM_THREADS=$${threads}
export SRUN_CPUS_PER_TASK=$${cores_per_rank}
$${pre_rocket}
$${rocket_launch}
