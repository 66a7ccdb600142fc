#pragma once

#include <cstdint>

#include "preload/link.h"

/// What each of the process's descriptors is.
namespace hither::preload {

using wire::Kind;

class Entry {
 public:
  constexpr Entry() = default;
  Entry(const Mount& mount, Kind kind, std::uint64_t description);
  static Entry local() { return Entry(kLocal); }

  /// One of the library's, which the program is not to see.
  static Entry own() { return Entry(kOwn); }

  /// An agent's that no agent knows, because its own has ended. Calls on it fail with ENOTCONN.
  static Entry dead();

  [[nodiscard]] bool is_known() const { return bits_ != 0; }
  [[nodiscard]] bool is_own() const { return bits_ == kOwn; }
  [[nodiscard]] bool is_remote() const { return bits_ > kOwn; }
  [[nodiscard]] bool is_exposed() const { return kind() >= Kind::kReader; }

  /// Whether the agent reads, writes and seeks for it.
  [[nodiscard]] bool is_served() const { return is_remote() && !is_exposed(); }

  [[nodiscard]] Kind kind() const { return static_cast<Kind>(bits_ >> kKindShift); }

  // Only for a remote one.
  [[nodiscard]] Mount& mount() const;
  [[nodiscard]] wire::Place place(wire::Start start = wire::Start::kOpenDescription) const;

 private:
  static constexpr std::uint64_t kLocal = 1;
  static constexpr std::uint64_t kOwn = 2;
  static constexpr unsigned kKindShift = 56;

  explicit Entry(std::uint64_t bits) : bits_(bits) {}

  std::uint64_t bits_ = 0;
};

/// Whether the kernel's status of a file is that of a token or a shadow.
bool is_stand_in(const struct stat& status);

/// What has been noted, which may be nothing.
Entry peek(int descriptor);

/// Finds out, if the descriptor was inherited or received.
Entry look_up(int descriptor);

void note(int descriptor, Entry entry);
void note_copy(int source, int copy, Entry entry);

/// Notes the descriptor that a reply to kOpen has brought, and returns it.
int note_opened(const Ask& ask);

/// No higher one has been remote or the library's own.
int highest_noted();

/// A request about an open description.
long send(Entry entry, Ask& ask, wire::Start start = wire::Start::kOpenDescription);
long send(Entry entry, const wire::Request& head);

/// Makes a token a descriptor that the kernel can serve, and brings the copy behind it up to date. Does
/// nothing for other descriptors. False, with errno, on a failure.
bool expose(int descriptor, bool for_shared_mapping = false);

/// Those that a new program would inherit.
bool expose_inherited();

/// Before the kernel reads an exposed descriptor.
bool refresh(int descriptor, Entry entry);

/// After the kernel has closed a descriptor that was `entry`. False, with errno, if written data is at risk.
bool report_closed(Entry entry);

}  // namespace hither::preload
