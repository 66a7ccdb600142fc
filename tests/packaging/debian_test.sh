# shellcheck shell=bash source=tests/support/machines.sh
# scripts/trial installs, runs and purges the packages. This is what can be seen without doing that.
source "$(dirname "$0")/../support/machines.sh"

test_packages_pass_lintian_and_own_no_data() {
  DEB_BUILD_OPTIONS=noautodbgsym DPKG_DEB_COMPRESSOR_LEVEL=0 "$root/packaging/pack" "$build_dir" packages
  lintian --allow-root --fail-on error,warning packages/*.deb

  local package libraries library
  for package in hither libhither-dev; do
    dpkg-deb --raw-extract packages/"$package"_*.deb "$package"
  done
  expect $'DEBIAN\netc\nlib\nusr' "$(ls hither)"
  expect '' "$(grep -wE 'rm|rmdir|find|deluser|userdel' hither/DEBIAN/{pre,post}* || true)"

  libraries=$(grep -oP -- '-l:\K\S+' libhither-dev/usr/lib/pkgconfig/hither.pc)
  for library in $libraries; do
    package=$(dpkg-query --search "*/$(cc -print-multiarch)/$library" | cut -d : -f 1)
    grep -q "^Depends:.* $package" libhither-dev/DEBIAN/control || die "libhither-dev does not depend on $package"
  done
}

"$1"
