#include "server/access/rule_book.h"

#include <fnmatch.h>

#include <algorithm>

#include "server/tenant.h"

namespace hither::server {
namespace {

bool matches(const std::vector<std::string>& patterns, const std::string& name) {
  return patterns.empty() || std::ranges::any_of(patterns, [&](const std::string& pattern) {
           return fnmatch(pattern.c_str(), name.c_str(), 0) == 0;
         });
}

}  // namespace

fs::Policy RuleBook::policy_for(const net::Peer& peer) const {
  std::vector<fs::Policy::Rule> binding;
  for (const Rule& rule : rules) {
    // An id is never matched as a pattern, or one that is meant for names would catch some by chance.
    const bool names_client =
        matches(rule.clients, peer.name) || std::ranges::count(rule.clients, peer.client) != 0;
    if (names_client && matches(rule.volumes, name_of_tenant(peer.volume))) {
      for (const std::string& path : rule.paths) {
        binding.push_back({.pattern = path, .access = rule.access});
      }
    }
  }
  return {std::move(binding), otherwise, peer.read_only};
}

}  // namespace hither::server
