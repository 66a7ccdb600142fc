#pragma once

#include <map>
#include <mutex>

#include "kv/postgres.h"
#include "server/cluster/chart.h"
#include "server/object_space.h"

namespace hither::server::cluster {

/// The catalog of one server of a cluster. It changes a volume's marks and stores only within the term for
/// which the volume was taken, and is otherwise EAGAIN.
class Holdings final : public Catalog {
 public:
  Holdings(std::shared_ptr<kv::Postgres> database, ObjectSpace objects)
      : database_(std::move(database)), objects_(std::move(objects)) {}

  void take(const std::string& key, const proto::VolumeRecord& volume, std::function<bool()> is_fresh);
  void release(const std::string& key);

  /// By key. It is 0 for a volume whose marks may not be what this server believes.
  [[nodiscard]] std::map<std::string, std::uint64_t> terms() const;

  /// Of a volume that another server holds.
  [[nodiscard]] Result<VolumeStores> open_to_read(const std::string& key) const;

  Result<VolumeStores> open(const std::string& key) override;
  Result<std::optional<Retirement>> retirement(const std::string& key) override;
  Result<void> mark_in_service(const std::string& key) override;
  Result<void> mark_retired(const std::string& key, const Retirement& retirement) override;
  Result<void> erase_stores(const std::string& key) override;
  std::function<bool()> tenure_of(const std::string& key) override;

 private:
  struct Holding {
    std::uint64_t term = 0;
    std::function<bool()> is_fresh;
  };

  [[nodiscard]] Result<proto::VolumeRecord> held_in(const Chart& chart, const std::string& key) const;
  [[nodiscard]] Result<proto::VolumeRecord> read(const std::string& key) const;
  [[nodiscard]] Result<VolumeStores> open_stores(const std::string& key, bool must_exist,
                                                 std::optional<kv::Guard> guard) const;
  Result<void> amend(const std::string& key,
                     const std::function<Result<void>(Chart&, const proto::VolumeRecord&)>& change);

  const std::shared_ptr<kv::Postgres> database_;
  const ObjectSpace objects_;
  mutable std::mutex mutex_;
  std::map<std::string, Holding> held_;
};

}  // namespace hither::server::cluster
