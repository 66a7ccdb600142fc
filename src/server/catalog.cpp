#include "server/catalog.h"

#include <fmt/format.h>

#include <algorithm>

#include "net/authority.h"
#include "net/messages.h"
#include "server/tenant.h"

namespace hither::server {
namespace {

constexpr std::size_t kSuffixBytes = 4;

Result<std::string> choose(const Listings& all, const std::string& name,
                           const std::function<bool(const Listing&)>& fits) {
  std::string chosen;
  std::vector<std::string> ids;
  for (const Listing& one : all) {
    if (!one.is_purged() && (name_of_tenant(one.key) == name || id_of_tenant(one.key) == name) && fits(one)) {
      chosen = one.key;
      ids.push_back(id_of_tenant(one.key));
    }
  }
  if (ids.size() > 1) {
    return fail(EINVAL,
                fmt::format("{} volumes have the name '{}'; see 'hither volume list', and name one of {}",
                            ids.size(), name, fmt::join(ids, ", ")));
  }
  if (ids.empty()) {
    return fail(ENOENT, fmt::format("there is no volume '{}'; see 'hither volume list'", printable(name)));
  }
  return chosen;
}

}  // namespace

Result<std::string> key_in_service(const Listings& all, const std::string& name) {
  bool revivable = false;
  for (const Listing& one : all) {
    if (name_of_tenant(one.key) == name && !one.retirement) {
      return one.key;
    }
    revivable |= name_of_tenant(one.key) == name && !one.is_purged();
  }
  return revivable ? volume_is_retired(name) : no_volume(name);
}

Result<std::string> key_to_retire(const Listings& all, const std::string& name, bool purge) {
  Result<std::string> key =
      choose(all, name, [purge](const Listing& one) { return purge || !one.retirement; });
  if (!key && key.error().code == ENOENT && choose(all, name, [](const Listing&) { return true; })) {
    return fail(EALREADY,
                fmt::format("the volume '{}' is already retired; add --purge to delete its files", name));
  }
  return key;
}

Result<std::string> key_to_revive(const Listings& all, const std::string& name) {
  Result<std::string> key = choose(all, name, [](const Listing& one) { return one.retirement.has_value(); });
  if (!key && key.error().code == ENOENT) {
    return fail(ENOENT,
                fmt::format("there is no retired volume '{}'; see 'hither volume list'", printable(name)));
  }
  return key;
}

Result<std::string> key_to_create(const Listings& all, const std::string& name) {
  HITHER_TRY(net::check_name(name));
  if (key_in_service(all, name)) {
    return fail(EEXIST,
                fmt::format("the volume '{}' already exists; change it with 'hither volume set'", name));
  }
  const bool is_first = std::ranges::find(all, name, &Listing::key) == all.end();
  return is_first ? name : name + "@" + to_hex(random_bytes(kSuffixBytes));
}

Failure no_volume(const std::string& name) {
  return fail(ENOENT,
              fmt::format("there is no volume '{}'; see 'hither volume list', or make it with 'hither "
                          "volume create'",
                          printable(name)));
}

Failure volume_is_retired(const std::string& name) {
  return fail(net::kRetired,
              fmt::format("the volume '{0}' is retired; 'hither volume revive {0}' brings it back", name));
}

Failure name_is_taken(const std::string& name) {
  return fail(EEXIST, fmt::format("another volume has the name '{}' now; retire that one first", name));
}

Failure refusal_for(const std::string& key, const std::optional<Retirement>& retirement) {
  const std::string name = name_of_tenant(key);
  if (!retirement) {
    return fail(EACCES, fmt::format("the server has no volume '{}'; restore it, or join another", name));
  }
  return fail(
      net::kRetired,
      retirement->purged
          ? fmt::format("the volume '{}' has been retired and its files deleted; join another", name)
          : fmt::format("the volume '{}' has been retired; ask the server's operator to revive it, or "
                        "join another",
                        name));
}

}  // namespace hither::server
