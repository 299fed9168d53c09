#!/bin/bash -l
#PBS -N $${job_name}
$${pbs_resources}
#PBS -l walltime=$${walltime}
#PBS -q $${queue}
#PBS -A $${account}
#PBS -j oe
#PBS -o "$${log_folder}/"
$${directives}

cd "${PBS_O_WORKDIR:-.}"
$${search_paths}
export OMP_NUM_THREADS=$${threads}
$${pre_rocket}
$${rocket_launch}
