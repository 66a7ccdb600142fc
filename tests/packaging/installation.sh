# shellcheck shell=bash
# Installs the build into the scratch folder, and puts that first on the PATH.
# shellcheck source=tests/support/machines.sh
source "$(dirname "${BASH_SOURCE[0]}")/../support/machines.sh"

prefix=$scratch/prefix
# By components, which leaves the build's list of a real installation alone.
for component in program sdk; do
  cmake --install "$build_dir" --prefix "$prefix" --component $component >/dev/null
done
PATH=$prefix/bin:$prefix/sbin:$PATH

serve_and_join() {
  start_server data
  hither join "$(hither invite --data data)" --name work
}
