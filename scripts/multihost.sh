#!/usr/bin/env bash
# Fit one model across three network namespaces, cut a link, mend it and resume.
# Then kill a rank, and let torchrun recover. Then lose and regain whole hosts, with min_sites.
# Each "host" sees only its own data and its own output folder.
#
# Needs Linux, root, iproute2 and `make demo` (or any environment with the recipes extra):
#     sudo scripts/multihost.sh [PYTHON [fixed|elastic]]
set -euo pipefail

python=$(realpath --no-symlinks "$(command -v "${1:-$(dirname "$0")/../.venv/bin/python}")")
work=$(mktemp -d)
net=pgextra$$
hosts=(0 1 2)
rendezvous=10.77.0.9
pids=()

fail() {
    tail -n 20 "$work"/*.log >&2
    echo "FAILED: $1" >&2
    exit 1
}

clean_up() {
    for name in "${hosts[@]}" switch; do
        ip netns pids "$net-$name" 2>/dev/null | xargs -r kill -KILL 2>/dev/null || true
        ip netns delete "$net-$name" 2>/dev/null || true
    done
    rm -rf "$work"
}

connect_hosts() {
    ip netns add "$net-switch"
    ip -n "$net-switch" link add name lan type bridge
    ip -n "$net-switch" link set lan up
    ip -n "$net-switch" address add "$rendezvous/24" dev lan
    ip -n "$net-switch" link set lo up
    for host in "${hosts[@]}"; do
        ip netns add "$net-$host"
        ip -n "$net-switch" link add "port$host" type veth peer name eth0 netns "$net-$host"
        ip -n "$net-switch" link set "port$host" master lan up
        ip -n "$net-$host" address add "10.77.0.$((host + 1))/24" dev eth0
        ip -n "$net-$host" link set eth0 up
        ip -n "$net-$host" link set lo up
        printf '%s host%s\n' "10.77.0.$((host + 1))" "$host" "::ffff:10.77.0.$((host + 1))" "$host"
    done >"$work/hosts"
    printf '%s rendezvous\n' "$rendezvous" "::ffff:$rendezvous" >>"$work/hosts"
    echo "127.0.0.1 localhost" >>"$work/hosts"
}

share_out_data() {
    "$python" - "$work/disks" <<'PYTHON'
import pathlib, sys
from sklearn.datasets import load_breast_cancer

table = load_breast_cancer(as_frame=True).frame.sort_values("target", kind="stable")
for host, rows in enumerate([table[:150], table[150:450], table[450:]]):
    disk = pathlib.Path(sys.argv[1], str(host))
    disk.mkdir(parents=True)
    rows.to_csv(disk / "site.csv", index=False)
PYTHON
}

# Takes a host and a command. The host's own disk is mounted over the folder that holds all three.
on_host() {
    ip netns exec "$net-$1" unshare --mount --uts bash -ec '
        work=$1 host=$2; shift 2
        echo "host$host" >/proc/sys/kernel/hostname
        mount --bind "$work/hosts" /etc/hosts
        [[ $host == switch ]] || mount --bind "$work/disks/$host" "$work/disks"
        cd "$work/disks"
        exec "$@"' - "$work" "$1" env GLOO_SOCKET_IFNAME=eth0 OMP_NUM_THREADS=1 "${@:2}"
}

# Takes the output folder and the number of restarts.
start() {
    pids=()
    for host in "${hosts[@]}"; do
        on_host "$host" timeout 600 \
            "$python" -m torch.distributed.run --nnodes 3 --node-rank "$host" --nproc-per-node 1 \
            --master-addr 10.77.0.1 --master-port 29500 --max-restarts "$2" -m torchpgextra \
            data.path=site.csv data.target=target topology=path checkpoint.iterations=20 \
            timeout=30 "output=$1" >"$work/$host.log" 2>&1 &
        pids+=($!)
    done
}

# Sets `failures` to the number of hosts that did not succeed.
finish() {
    failures=0
    for pid in "${pids[@]}"; do wait "$pid" || failures=$((failures + 1)); done
}

wait_for_iteration_40() {
    until grep -qs "Saved iteration 40" "$work/disks/2/$1/logs/rank2.log"; do
        kill -0 "${pids[2]}" 2>/dev/null || fail "host 2 stopped too early"
        sleep 0.01
    done
}

# The process that torchrun started on a host.
rank_on() {
    for pid in $(ip netns pids "$net-$1"); do
        if grep -qsz '^LOCAL_RANK=' "/proc/$pid/environ"; then echo "$pid"; fi
    done
}

check_resumed() {
    finish
    ((failures == 0)) || fail "the resumed run did not finish"
    grep Resuming "$work/0.log" || fail "the run started again from nothing"
    for host in "${hosts[@]}"; do
        cmp "$work/disks/0/whole/coefficients.csv" "$work/disks/$host/$1/coefficients.csv" ||
            fail "host $host has another answer"
    done
}

with_fixed_sites() {
    echo "1. An undisturbed run"
    start whole 0
    finish
    ((failures == 0)) || fail "the undisturbed run did not finish"
    grep Converged "$work/0.log"

    echo "2. The same run, with host 2 cut off after 40 iterations"
    start cut 0
    wait_for_iteration_40 cut
    ip -n "$net-switch" link set port2 down
    cut_at=$SECONDS
    finish
    ((failures == 3)) || fail "only $failures hosts noticed the cut"
    for host in "${hosts[@]}"; do
        grep -m 1 -o "Error on rank $host: .* failed" "$work/$host.log" || fail "host $host gave no reason"
    done
    echo "All hosts had stopped $((SECONDS - cut_at)) s after the cut."

    echo "3. The link mended, and the same command again"
    ip -n "$net-switch" link set port2 up
    start cut 0
    check_resumed cut

    echo "4. Host 1's rank killed after 40 iterations, with --max-restarts 3"
    start killed 3
    wait_for_iteration_40 killed
    kill -KILL "$(rank_on 1)"
    check_resumed killed
    echo "Every host has the undisturbed run's coefficients, byte for byte."
}

# Takes a host, the launch's name, and the application's settings.
start_elastic() {
    on_host "$1" TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1 \
        "$python" -m torch.distributed.run --nnodes 2:3 --nproc-per-node 1 --max-restarts 20 \
        --rdzv-backend c10d --rdzv-endpoint "$rendezvous:29400" --rdzv-id "$2" \
        --rdzv-conf is_host=0,last_call_timeout=5 -m torchpgextra \
        data.path=site.csv data.target=target min_sites=2 timeout=30 "${@:3}" >>"$work/$1.log" 2>&1 &
    pids[$1]=$!
}

signal_host() {
    ip netns pids "$net-$2" | xargs -r kill "-$1" 2>/dev/null || true
}

# Waits until host 2 steps with so many ranks, after more than so many starts.
# Sets `pause` to the longest time, in seconds, for which it recorded no step.
wait_for_steps() {
    local deadline=$((SECONDS + 300)) changed=$SECONDS size before=
    pause=0
    until (($(starts) > $2)) && tac "$work"/disks/2/net/logs/*.log | sed '/ over /q' |
        tac | tr '\n' ' ' | grep -q "over $1 ranks.* iteration [0-9]*: loss"; do
        ((SECONDS < deadline)) || fail "no steps with $1 ranks"
        size=$(stat -c %s "$work/disks/2/net/metrics.jsonl" 2>/dev/null || true)
        [[ $size == "$before" ]] || { before=$size changed=$SECONDS; }
        pause=$((SECONDS - changed > pause ? SECONDS - changed : pause))
        sleep 0.2
    done
}

starts() {
    cat "$work"/disks/2/net/logs/*.log 2>/dev/null | grep -c " over " || true
}

# Takes a description, the number of ranks that should be left, and the command that does it.
rehearse() {
    local earlier taken resumed
    sleep "$((1 + RANDOM % 2)).$((RANDOM % 10))"
    earlier=$(starts)
    "${@:3}"
    sleep 1
    taken=$(wc -l <"$work/disks/2/net/metrics.jsonl")
    wait_for_steps "$2" "$earlier"
    resumed=$(grep -ho "Resuming from iteration [0-9]*" "$work"/disks/2/net/logs/*.log | tail -n 1)
    resumed=${resumed##* }
    echo "$1: $((pause + 1)) s and $((taken > resumed ? taken - resumed : 0)) steps lost, at $resumed"
    ((resumed >= taken)) || fail "steps were lost"
}

kill_rank() {
    kill -KILL "$(rank_on "$1")"
}

# torchrun gives up when it cannot reach the rendezvous host, so it must be started again.
mend_and_start() {
    signal_host KILL "$1"
    ip -n "$net-switch" link set "port$1" up
    start_elastic "$@"
}

with_changing_sites() {
    on_host switch "$python" -c "import signal, torch.distributed as d
store = d.TCPStore('$rendezvous', 29400, is_master=True); signal.pause()" >"$work/store.log" 2>&1 &
    disown

    echo "5. Host 0 lost for good after 40 iterations, with min_sites=2"
    for host in "${hosts[@]}"; do start_elastic "$host" fit checkpoint.iterations=20 output=two; done
    until grep -qs "Saved iteration 40" "$work"/disks/0/two/logs/*.log; do
        kill -0 "${pids[0]}" 2>/dev/null || fail "host 0 stopped too early"
        sleep 0.01
    done
    signal_host KILL 0
    finish
    ((failures == 1)) || fail "the survivors did not finish"
    grep "NOT those of" "$work/2.log" || fail "the summary does not say who is missing"
    "$python" -m torchpgextra "data.path=[$work/disks/1/site.csv,$work/disks/2/site.csv]" \
        data.target=target "output=$work/fresh" >"$work/fresh.log"
    "$python" - "$work"/{fresh,disks/1/two,disks/2/two}/coefficients.csv <<'PYTHON' ||
import sys, numpy as np
fresh, *found = (np.loadtxt(file, delimiter=",", skiprows=1, usecols=1) for file in sys.argv[1:])
np.testing.assert_allclose(found, [fresh, fresh], rtol=1e-6)
PYTHON
        fail "the survivors' fit is not that of their rows"

    echo "6. A network trained while hosts fail and return at random moments"
    local network=(recipe=mlp optimizer.local_steps=16 optimizer.compression=4 output=net)
    RANDOM=0
    for host in "${hosts[@]}"; do start_elastic "$host" net "${network[@]}" max_iter=1000000; done
    wait_for_steps 3 0
    rehearse "A rank is killed" 3 kill_rank 1
    rehearse "The host of rank 0 is killed" 2 signal_host KILL 0
    rehearse "It is started again" 3 start_elastic 0 net "${network[@]}" max_iter=1000000
    rehearse "A host is stopped" 2 signal_host STOP 1
    rehearse "It goes on" 3 signal_host CONT 1
    rehearse "A link is cut" 2 ip -n "$net-switch" link set port0 down
    rehearse "It is mended" 3 mend_and_start 0 net "${network[@]}" max_iter=1000000
    rehearse "A host is shut down with SIGTERM" 2 signal_host TERM 1
    for host in "${hosts[@]}"; do signal_host TERM "$host"; done
    finish

    local last=$(($(wc -l <"$work/disks/2/net/metrics.jsonl") + 200))
    for host in "${hosts[@]}"; do start_elastic "$host" end "${network[@]}" "max_iter=$last"; done
    finish
    ((failures == 0)) || fail "the training did not finish"
    grep -e "held-out accuracy" -e "each site's data" "$work/2.log"
    for host in "${hosts[@]}"; do
        cmp "$work"/disks/{2,"$host"}/net/model.json || fail "host $host has another model"
    done
}

[[ $EUID == 0 ]] || { echo "Network namespaces need root: sudo $0" >&2; exit 2; }
trap clean_up EXIT
connect_hosts
share_out_data

[[ ${2:-} == elastic ]] || with_fixed_sites
[[ ${2:-} == fixed ]] || with_changing_sites
echo PASSED
