#!/bin/bash -l
#PBS -N $${job_name}
#PBS -l nodes=1:ppn=$${cores}
#PBS -l walltime=$${walltime}
#PBS -l mem=$${memory_MB}mb
#PBS -q $${queue}
#PBS -A $${account}
#PBS -j oe
#PBS -o "$${log_folder}/"
$${directives}

$${pre_rocket}
$${rocket_launch}
