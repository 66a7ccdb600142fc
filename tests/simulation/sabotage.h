#pragma once

#include <cstdint>

namespace hither::simulation {

/// A bug that is put in on purpose, to show that the simulation would find it.
enum class Sabotage : std::uint8_t {
  kNone,

  // On the server's machine.
  kNoObjectSync,
  kNoEpochCheck,
  kNoPin,       ///< Pruning keeps nothing for snapshots.
  kLostEvents,  ///< Some commits leave out their events.
  kHighLimits,  ///< The server enforces more than the operator said,
  kLowLimits,   ///< or less.

  // On the way.
  kNoRecall,        ///< The client never hears of a recall, and the server takes it as answered.
  kNoFlush,         ///< The same for a flush.
  kNoRequestId,     ///< Commands lose theirs.
  kCloneOfPresent,  ///< A clone out of a snapshot is made of the folder as it is now.
  kNoRestore,       ///< A restore only flushes.
};

}  // namespace hither::simulation
