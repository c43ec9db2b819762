//! End-to-end tests, in one binary because linking is slow.

mod credential_table;
mod doctor;
mod proxy;
mod proxy_streams;
mod sdk;
mod sdk_cli;
mod sdk_mcp;
mod stdio;
mod stdio_children;
mod stdio_client;
mod outside_clients;
