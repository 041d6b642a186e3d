#!/usr/bin/env bash
# A private Dask cluster for rvdask on plain hosts. Activate rvdask's environment first.
#
#   hosts.sh init        DIR               once: make the key that everything below shares
#   hosts.sh scheduler   DIR [OPTION...]   on one host
#   hosts.sh workers     DIR [OPTION...]   on each CPU host: a worker for each core
#   hosts.sh gpu-workers DIR [OPTION...]   on each GPU host: a worker for each GPU
#   hosts.sh rvdask      DIR COMMAND...    anywhere: an rvdask command on this cluster
#
# Options go to Dask, such as --interface ib0 or --nworkers 8. Whoever can read DIR can run code on
# the cluster. With no shared disk, copy DIR to each host once the scheduler has started.
set -euo pipefail

usage() {
    sed -n '2,/^set /s/^# \?//p' "$0" >&2
    exit 2
}

[[ $# -ge 2 ]] || usage
role=$1
dir=$(realpath -m -- "$2")
shift 2

if [[ $role == init ]]; then
    umask 077
    mkdir -p -- "$dir"
    [[ -e $dir/key.pem ]] || openssl req -x509 -nodes -days 365 -subj /CN=rvdask \
        -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 \
        -keyout "$dir/key.pem" -out "$dir/cert.pem"
    [[ -e $dir/dask.yaml ]] || cp -- "$(dirname -- "$0")/dask.yaml" "$dir/"
    exit
fi

if [[ ! -r $dir/key.pem ]]; then
    echo "$dir holds no key that you can read. Make one with: $0 init DIR" >&2
    exit 2
fi
export DASK_CONFIG=$dir/dask.yaml
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$dir/cert.pem
for part in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${part}__CERT=$dir/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${part}__KEY=$dir/key.pem"
done

file=$dir/scheduler.json
private=(--scheduler-file "$file" --protocol tls)
worker=(--nthreads 1 --death-timeout 300 --no-dashboard --dashboard-address 127.0.0.1:0)

case $role in
    scheduler)
        exec dask scheduler "${private[@]}" --dashboard-address 127.0.0.1:8787 "$@" ;;
    workers)
        cores=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc)  # It would give those instead.
        exec dask worker "${private[@]}" "${worker[@]}" --nworkers "$cores" "$@" ;;
    gpu-workers)
        exec dask cuda worker "${private[@]}" "${worker[@]}" --resources GPU=1 "$@" ;;
    rvdask)
        exec rvdask "$@" --scheduler "$file" ;;
    *)
        usage ;;
esac
