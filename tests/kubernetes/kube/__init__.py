"""Kubernetes on one machine: a real control plane, operator and S3 server, with processes for pods.

It runs only under `isolated.sh`, since it takes fixed addresses and writes /etc/hosts.
"""
