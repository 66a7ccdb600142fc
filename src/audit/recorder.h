#pragma once

#include <concepts>
#include <cstdint>
#include <initializer_list>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "audit/events.h"

namespace hither::audit {

class Backlog;

/// One member of an event. It borrows its key, which is plain ASCII, and its value.
class Field {
 public:
  /// Any bytes. Those that are not UTF-8 get a second member, KEY_hex. An empty value is left out.
  Field(std::string_view key, std::string_view bytes) : key_(key), bytes_(bytes) {}

  template <std::integral Number>
  Field(std::string_view key, Number number)
      : key_(key),
        type_(std::signed_integral<Number> ? Type::kSigned : Type::kUnsigned),
        number_(static_cast<std::uint64_t>(number)) {
    if constexpr (std::same_as<Number, bool>) {
      type_ = Type::kTruth;
    }
  }

  /// With a comma before it.
  void append_to(std::string& json) const;

 private:
  enum class Type : std::uint8_t { kBytes, kSigned, kUnsigned, kTruth };

  std::string_view key_;
  Type type_ = Type::kBytes;
  std::string_view bytes_;
  std::uint64_t number_ = 0;
};

/// Puts events into an audit::Log, which it may outlive. One that no log has made discards them. Thread-safe.
class Recorder {
 public:
  Recorder() = default;
  explicit Recorder(std::shared_ptr<Backlog> backlog) : backlog_(std::move(backlog)) {}

  /// A recorder whose every event also has these fields, which it encodes only once.
  [[nodiscard]] Recorder with(std::initializer_list<Field> fields) const;

  /// Does no I/O and waits for none. The time is that of the call.
  void record(Event event, std::initializer_list<Field> fields = {}) const {
    record(event, std::span(fields.begin(), fields.size()));
  }
  void record(Event event, std::span<const Field> fields) const;

  /// False if events are discarded, so that the caller can spare the work of describing them.
  explicit operator bool() const { return backlog_ != nullptr; }

 private:
  std::shared_ptr<Backlog> backlog_;
  std::string shared_fields_;
};

}  // namespace hither::audit
