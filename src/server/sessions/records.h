#pragma once

#include <google/protobuf/message_lite.h>

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "kv/store.h"

namespace hither::server {

/// A store together with the changes of the group that will be committed next.
///
/// A read that fails finds nothing, and the failure sticks: the store is not asked again, and every later
/// commit() returns it. No reply leaves before its group has committed, so callers need not check each read.
/// Not thread-safe.
class Records {
 public:
  enum class Past : bool { kDrop, kKeep };

  Records(kv::Store& store, kv::Epoch epoch);

  /// For reading only: that version stands in for the latest.
  static Records as_of(kv::Store& store, kv::Version version) { return {store, 0, version}; }

  template <typename Message>
  std::optional<Message> get(const std::string& key, kv::Version at = kv::kLatest) {
    const std::optional<std::string> bytes = get_bytes(key, at);
    return bytes ? std::optional(parse<Message>(*bytes)) : std::nullopt;
  }

  /// The latest values, in the order of the keys.
  std::vector<std::optional<std::string>> get_many(std::span<const std::string> keys);

  /// Whether prefetch() does anything: only with a remote store.
  [[nodiscard]] bool prefetches() const { return store_.is_remote(); }

  /// Reads in one go what get() is about to be asked for, and keeps it until the next commit().
  void prefetch(std::vector<std::string> keys);

  template <typename Message>
  Message parse(const std::string& bytes) {
    Message message;
    if (!message.ParseFromString(bytes)) {
      set_failure({.code = EIO, .message = "a metadata record is damaged"});
    }
    return message;
  }

  std::vector<kv::Row> scan(const std::string& begin, const std::string& end, std::size_t limit = kNoLimit,
                            kv::Version at = kv::kLatest);

  void put(const std::string& key, const google::protobuf::MessageLite& message, Past past);
  void put_bytes(const std::string& key, std::string bytes, Past past);
  void erase(const std::string& key, Past past);

  Result<void> commit();
  void roll_back();

  /// What changes from now on can be undone by itself, until it is kept. No commit may come in between.
  void begin_attempt() { undo_.emplace(); }
  void keep_attempt() { undo_.reset(); }
  void undo_attempt();

  void set_failure(Error error);
  [[nodiscard]] Result<void> health() const { return failure_ ? fail(*failure_) : Result<void>(); }

  [[nodiscard]] bool is_past() const { return at_ != kv::kLatest; }

  /// Of the last commit.
  [[nodiscard]] kv::Version version() const { return version_; }
  [[nodiscard]] kv::Version next_version() const { return version_ + 1; }
  [[nodiscard]] kv::Epoch epoch() const { return epoch_; }
  [[nodiscard]] bool has_changes() const { return !changes_.empty(); }

 private:
  static constexpr std::size_t kNoLimit = std::size_t{1} << 31U;

  Records(kv::Store& store, kv::Epoch epoch, kv::Version at)
      : store_(store), epoch_(epoch), version_(at), at_(at) {}

  std::optional<std::string> get_bytes(const std::string& key, kv::Version at);
  void change(const std::string& key, kv::Mutation mutation);

  template <typename Call, typename T = typename std::invoke_result_t<Call>::value_type>
  T or_nothing(const Call& call) {
    if (failure_) {
      return T{};
    }
    Result<T> result = call();
    if (!result) {
      set_failure(std::move(result).error());
      return T{};
    }
    return *std::move(result);
  }

  kv::Store& store_;
  kv::Epoch epoch_;
  std::optional<Error> failure_;
  kv::Version version_;
  kv::Version at_ = kv::kLatest;

  // As the store has them. Only this object's commits change that, for as long as its epoch lasts.
  std::unordered_map<std::string, std::optional<std::string>> prefetched_;

  using Changes = std::map<std::string, kv::Mutation>;
  Changes changes_;
  Changes::iterator last_changed_;  // Unless there are none.
  std::optional<std::vector<std::pair<Changes::iterator, std::unique_ptr<kv::Mutation>>>>
      undo_;  // With what was there.
};

}  // namespace hither::server
