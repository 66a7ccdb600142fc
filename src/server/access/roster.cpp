#include "server/access/roster.h"

namespace hither::server {
namespace {

/// A record that cannot be read still counts, by its name.
Result<Roster::Records> records_on(Shelf& shelf) {
  HITHER_ASSIGN(const std::vector<Shelf::Item> items, shelf.list());
  Roster::Records records;
  for (const Shelf::Item& item : items) {
    if (item.name.find_first_not_of("0123456789abcdef") == std::string::npos) {
      records[item.name].ParseFromString(item.bytes);
    }
  }
  return records;
}

Result<void> copy(Shelf& from, Shelf& to) {
  HITHER_ASSIGN(const Roster::Records records, records_on(from));
  for (const auto& [client, record] : records) {
    HITHER_TRY(to.add(client, record.SerializeAsString()));
  }
  return {};
}

}  // namespace

Result<void> Roster::enrol(const std::string& client, const net::Rights& rights, const std::string& address,
                           net::WallTime now) const {
  proto::ClientRecord record;
  record.set_volume(rights.volume);
  record.set_folder(rights.folder);
  record.set_read_only(rights.read_only);
  record.set_proxy_group(rights.proxy_group);
  record.set_name(rights.name);
  record.set_address(address);
  record.set_since_unix_s(now.time_since_epoch().count());
  HITHER_TRY(enrolled_->get(client) ? enrolled_->remove(client) : Result<void>());
  return enrolled_->add(client, record.SerializeAsString());
}

Result<void> Roster::revoke(const std::string& client, net::WallTime now) const {
  proto::ClientRecord record;
  record.set_since_unix_s(now.time_since_epoch().count());
  return revoked_->get(client) ? Result<void>() : revoked_->add(client, record.SerializeAsString());
}

Result<Roster::Records> Roster::enrolled() const { return records_on(*enrolled_); }
Result<Roster::Records> Roster::revoked() const { return records_on(*revoked_); }

Result<void> Roster::copy_to(const Roster& other) const {
  HITHER_TRY(copy(*enrolled_, *other.enrolled_));
  return copy(*revoked_, *other.revoked_);
}

}  // namespace hither::server
