"""Workers as jobs of Slurm, PBS, SGE or LSF."""
