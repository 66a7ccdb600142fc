#pragma once

#include <string>
#include <vector>

#include "fs/policy.h"
#include "net/connection.h"

namespace hither::server {

/// The operator's policy, for all clients and volumes. See docs/access.md.
struct RuleBook {
  /// An empty list of clients or volumes stands for all. Their members are patterns, as in a shell.
  struct Rule {
    std::vector<std::string> paths;
    fs::Access access = fs::Access::kNone;
    std::vector<std::string> clients;  ///< Names or ids.
    std::vector<std::string> volumes;
  };

  std::vector<Rule> rules;
  fs::Access otherwise = fs::Access::kWrite;

  /// With what the peer's certificate says of reading and writing.
  [[nodiscard]] fs::Policy policy_for(const net::Peer& peer) const;
};

inline bool is_confined(const net::Peer& peer) { return peer.folder != "/"; }

}  // namespace hither::server
