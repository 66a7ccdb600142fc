#pragma once

#include <functional>
#include <map>

#include "net/authority.h"
#include "proto/enrolment.pb.h"
#include "server/shelf.h"

namespace hither::server {

/// The clients that have joined, and those that have been revoked, by id. Does I/O. Thread-safe.
class Roster {
 public:
  using Records = std::map<std::string, proto::ClientRecord>;
  using OpenShelf = std::function<std::shared_ptr<Shelf>(ShelfKind)>;

  explicit Roster(const OpenShelf& open)
      : enrolled_(open(ShelfKind::kClients)), revoked_(open(ShelfKind::kRevocations)) {}

  /// Both are durable on return, and may be repeated.
  Result<void> enrol(const std::string& client, const net::Rights& rights, const std::string& address,
                     net::WallTime now) const;
  Result<void> revoke(const std::string& client, net::WallTime now) const;

  Result<Records> enrolled() const;

  /// With only their times.
  Result<Records> revoked() const;

  /// Into one that is empty.
  Result<void> copy_to(const Roster& other) const;

 private:
  std::shared_ptr<Shelf> enrolled_;
  std::shared_ptr<Shelf> revoked_;
};

}  // namespace hither::server
