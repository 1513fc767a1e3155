#!/bin/sh
# A solver of STEPS steps on two nodes, which continues from its checkpoint. Like some real ones, it answers
# SIGTERM by writing the results so far and exiting with 0. A step that is missed or done twice shows in `sum`.
if [ "$1" = witness ]; then
    # The store comes first: an outcome leaves it only after it has entered the journal.
    run=$FAULT_SITE/volume/run event=$2
    if [ -e "$run/store/outcomes/$MPP_TRIAL_ID.json" ] ||
        grep -q "\"type\":\"outcome\",\"id\":$MPP_TRIAL_ID," "$run/journal.jsonl"; then
        event=repeat
    fi
    echo "$event $MPP_TRIAL_ID" >>"$FAULT_SITE/witness.log"
    exit
fi

finish() {
    sum=0
    while read -r step; do sum=$((sum + step)); done <steps
    echo "{\"f\": $x, \"g\": $y, \"sum\": $sum}" >results.json
    exit
}

x=$1 y=$2
[ "$SLURM_PROCID" = 0 ] || exec sleep $((STEPS / 2))
set -e
step=$(wc -l <steps)
trap finish TERM
while [ "$step" -lt "$STEPS" ]; do
    sleep 0.5 || finish
    step=$((step + 1))
    echo "$step" >>steps
done
finish
