#pragma once

#include "metrics/instruments.h"
#include "metrics/page.h"

namespace hither::metrics {

/// What a server counts, over all of its volumes. write_to() says what each means.
struct ServerFigures {
  Labelled<Histogram> request_time;
  Histogram commit_time;
  Counter changes;
  Counter commit_retries;

  Counter chunk_bytes_received;
  Counter chunk_bytes_sent;
  Counter bytes_written;
  Counter bytes_new;
  Counter cache_hits;
  Counter cache_misses;

  Gauge sessions;
  Gauge leases;
  Gauge watchers;
  Counter recalls;
  Counter leases_expired;
  Counter conflicts;

  Counter denials;
  Counter quota_refusals;

  Gauge volumes_failing;
  Gauge gc_backlog_bytes;
  Counter gc_bytes_freed;
  Counter damaged_chunks;

  void write_to(Page& page) const;
};

/// Those of the process, as its log is.
ServerFigures& server();

}  // namespace hither::metrics
