#include "metrics/server_figures.h"

namespace hither::metrics {

void ServerFigures::write_to(Page& page) const {
  page.histograms("server_request_seconds", "From a request's arrival to its reply.", "operation",
                  request_time);
  page.histogram("server_commit_seconds", "One commit to the metadata store.", commit_time);
  page.counter("server_changes_total", "Changes to files that were applied.", changes.value());
  page.counter("server_commit_retries_total",
               "Batches and commands that were undone and tried again, and commits that failed.",
               commit_retries.value());

  page.counter("server_received_bytes_total", "File content from clients and proxies, as sent.",
               chunk_bytes_received.value());
  page.counter("server_sent_bytes_total", "File content to clients and proxies, as sent.",
               chunk_bytes_sent.value());
  page.counter("server_written_bytes_total", "Bytes written to files, before deduplication.",
               bytes_written.value());
  page.counter("server_new_bytes_total", "Bytes of chunks that a volume lacked, before compression.",
               bytes_new.value());
  page.counter("server_cache_hits_total", "Metadata records that were found in memory.", cache_hits.value());
  page.counter("server_cache_misses_total", "Metadata records that the store was asked for.",
               cache_misses.value());

  page.gauge("server_sessions", "Sessions that are connected.", sessions.value());
  page.gauge("server_leases", "Leases that clients hold.", leases.value());
  page.gauge("server_watchers", "Connections that are waiting for events.", watchers.value());
  page.counter("server_recalls_total", "Leases that were asked back.", recalls.value());
  page.counter("server_expired_sessions_total", "Times that a client went quiet for longer than its leases.",
               leases_expired.value());
  page.counter("server_conflicts_total", "Conflicts that were met.", conflicts.value());

  page.counter("server_denials_total", "Requests that a client's rights or the policy did not allow.",
               denials.value());
  page.counter("server_quota_refusals_total", "Requests that did not fit a quota.", quota_refusals.value());

  page.gauge("server_volumes_failing", "Volumes that cannot commit just now.", volumes_failing.value());
  page.gauge("server_gc_backlog_bytes", "Chunks that no file names, as stored. History may still need them.",
             gc_backlog_bytes.value());
  page.counter("server_gc_freed_bytes_total", "Bytes of objects that were deleted.", gc_bytes_freed.value());
  page.counter("server_damaged_chunks_total", "Stored chunks that failed their check.",
               damaged_chunks.value());
}

ServerFigures& server() {
  static ServerFigures figures;
  return figures;
}

}  // namespace hither::metrics
