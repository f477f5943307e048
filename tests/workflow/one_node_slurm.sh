#!/bin/bash
# one_node_slurm.sh SCRATCH COMMAND...: run a command beside a one-node Slurm. Call it inside
# `unshare --net --mount`, so that nothing listens outside and the machine's own config is untouched.
set -euo pipefail
scratch=$1
shift
host=$(hostname -s)
mkdir -p "$scratch"/{etc,state,spool}

ip link set lo up
ip addr add 127.0.0.2/8 dev lo # host names do not resolve without a second address

cat >"$scratch/etc/slurm.conf" <<CONF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=debug Nodes=$host Default=YES MaxTime=INFINITE State=UP
# These never come up, so a large job can be looked at in the queue.
NodeName=large[1-4] NodeAddr=127.0.0.[3-6] CPUs=128 RealMemory=256000 State=DOWN
PartitionName=large Nodes=large[1-4] MaxTime=INFINITE State=UP
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket=$scratch/munge.sock
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
CONF
mount --bind "$scratch/etc" /etc/slurm # Snakemake's job steps drop SLURM_CONF

daemons=()
trap 'kill "${daemons[@]}" 2>/dev/null; wait' EXIT
(umask 077 && head -c 128 /dev/urandom >"$scratch/munge.key")
munged --foreground --force --key-file "$scratch/munge.key" --socket "$scratch/munge.sock" \
  --pid-file "$scratch/munge.pid" --seed-file "$scratch/munge.seed" &>"$scratch/munged.log" &
daemons+=($!)
for _ in $(seq 100); do [ -S "$scratch/munge.sock" ] && break || sleep 0.1; done
slurmctld -D -c &>"$scratch/slurmctld.log" &
daemons+=($!)
slurmd -D &>"$scratch/slurmd.log" &
daemons+=($!)
for _ in $(seq 60); do [ "$(sinfo -h -p debug -o %t 2>/dev/null)" = idle ] && break || sleep 0.5; done

"$@"
